//! The `probbbc` command, with the built-in kinds of target.

fn main() -> std::process::ExitCode {
    probbbc::main(probbbc::Kinds::default())
}
