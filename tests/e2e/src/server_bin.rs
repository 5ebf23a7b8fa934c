//! The natsd binary that the tests run, with every runtime enabled.

fn main() -> std::process::ExitCode {
    natsd::main()
}
