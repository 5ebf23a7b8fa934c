/// The major, minor and patch numbers of a release.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub(super) [u32; 3]);

impl Version {
    /// Parses a version such as `2.10.1` or `v2.11.0-beta`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.trim_start_matches('v').split(['.', '-', '+']);
        let mut number = || parts.next()?.parse().ok();
        Some(Self([number()?, number()?, number()?]))
    }
}
