//! The `probbbc` binary.

fn main() {}
