//! Time limits that a loaded machine keeps.

/// The first line of a configuration that [`patient`] is to leave alone.
pub const VERBATIM: &str = "# verbatim\n";

/// Gives clients 30 seconds, in place of 2, for each login and TLS handshake in `config`.
///
/// A limit that the text sets itself comes later, and so wins. Line numbers do not change.
pub fn patient(config: &[u8]) -> Vec<u8> {
    let Some(text) = str::from_utf8(config).ok().filter(|text| !text.starts_with(VERBATIM)) else {
        return config.into();
    };
    let block = if text.contains("accounts {") { "authorization {}, " } else { "" };
    let text = format!("{block}{text}").replace("authorization {", "authorization { timeout: 30,");
    text.replace("tls {", "tls { timeout: 30,").into()
}
