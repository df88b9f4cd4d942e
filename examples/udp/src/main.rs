fn main() -> std::process::ExitCode {
    probbbc::main(probbbc::Kinds::default().with::<probbbc_udp::Udp>())
}
