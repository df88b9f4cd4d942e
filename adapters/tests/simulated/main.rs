//! The `model` and `robot` targets, and the reading of text files.

mod conformance;
mod model;
mod robot;
mod text_file;

use probbbc_adapters_testing::support;
