//! natsd with every runtime built in, where Cargo tells the tests to find it.

fn main() -> std::process::ExitCode {
    natsd::main()
}
