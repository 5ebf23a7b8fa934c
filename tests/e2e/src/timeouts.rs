//! Raises the timeouts in a test configuration, so that tests pass on a loaded machine.

/// [`relax_timeouts`] leaves a configuration unchanged if it starts with this line.
pub const VERBATIM: &str = "# verbatim\n";

/// Raises each authorization and TLS handshake timeout in `config` from 2 to 30 seconds.
///
/// A timeout that `config` sets itself comes later in its block, and so takes precedence. Line
/// numbers do not change.
pub fn relax_timeouts(config: &[u8]) -> Vec<u8> {
    let Some(text) = str::from_utf8(config).ok().filter(|text| !text.starts_with(VERBATIM)) else {
        return config.into();
    };
    let block = if text.contains("accounts {") { "authorization {}, " } else { "" };
    let text = format!("{block}{text}").replace("authorization {", "authorization { timeout: 30,");
    text.replace("tls {", "tls { timeout: 30,").into()
}
