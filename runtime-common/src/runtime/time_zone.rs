use std::io;

/// A time zone's offsets from UTC, for message schedules and for the login times of user JWTs.
#[derive(Debug, Clone)]
pub struct TimeZone(pub(crate) jiff::tz::TimeZone);

impl TimeZone {
    /// Parses a POSIX `TZ` rule, such as `UTC0` or `CET-1CEST,M3.5.0,M10.5.0/3`.
    pub fn from_posix(rule: &str) -> io::Result<Self> {
        jiff::tz::TimeZone::posix(rule).map(Self).map_err(io::Error::other)
    }

    /// Parses the contents of a file of the time zone database.
    pub fn from_tzif(name: &str, contents: &[u8]) -> io::Result<Self> {
        jiff::tz::TimeZone::tzif(name, contents).map(Self).map_err(io::Error::other)
    }
}
