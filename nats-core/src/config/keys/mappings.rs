//! Subject mappings, at the top level or in an account.

use alloc::vec::Vec;

use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{ConfigError, Destination, Mapping, Warning};

/// An invalid weight, used to detect a missing `weight` key.
const NO_WEIGHT: u8 = u8::MAX;

pub(super) const DESTINATION: Table<Destination> = Table(&[&[
    Key::new(&["destination", "dest"], |destination, value, _| {
        destination.subject = value.string()?.into();
        Ok(())
    }),
    Key::new(&["weight"], |destination, value, _| {
        let weight = match &value.kind {
            ValueKind::String(text) => text.strip_suffix('%').unwrap_or(text).parse().ok(),
            _ => u8::try_from(value.integer()?).ok(),
        };
        destination.weight = weight
            .filter(|weight| *weight <= 100)
            .ok_or_else(|| value.error("must be from 0 to 100%"))?;
        Ok(())
    }),
    Key::new(&["cluster"], |destination, value, _| {
        destination.cluster = value.non_empty()?;
        Ok(())
    }),
]]);

pub(super) fn mappings(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<Mapping>, ConfigError> {
    let mappings = block.entries()?.iter().map(|entry| {
        let destinations = match &entry.value.kind {
            ValueKind::String(subject) => alloc::vec![Destination::new(subject, 100)],
            _ => entry.value.one_or_many(|item| weighted(item, warnings))?,
        };
        let mapping = Mapping::new(&entry.key, destinations);
        mapping.check().map_err(|reason| entry.value.error(reason))?;
        Ok(mapping)
    });
    mappings.collect()
}

fn weighted(block: &Value, warnings: &mut Vec<Warning>) -> Result<Destination, ConfigError> {
    let destination = DESTINATION.read(Destination::new("", NO_WEIGHT), block, warnings)?;
    match destination.weight {
        NO_WEIGHT => Err(block.error("missing weight for mapping destination")),
        _ => Ok(destination),
    }
}
