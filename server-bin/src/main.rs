//! The natsd program.

fn main() -> std::process::ExitCode {
    natsd::main()
}
