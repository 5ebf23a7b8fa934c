//! The layers of `nats-core`, and the check itself on small examples.

use std::path::Path;

use natsd_layers::{Layers, SourceFile, violations};

const ARCHITECTURE: &str = include_str!("../../../docs/architecture.md");

fn assert_core_follows(layers: &Layers, parent: &[&str]) {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../nats-core/src");
    let found = violations(&SourceFile::read_all(&src).unwrap(), parent, layers);
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

#[test]
fn core_modules_follow_the_documented_layers() {
    let layers = Layers::from_markdown(ARCHITECTURE, "## Layers of the core").unwrap();
    assert!(!layers.has_shared_layer(), "two top-level modules could import each other");
    assert_core_follows(&layers, &[]);
}

#[test]
fn jetstream_modules_follow_the_documented_layers() {
    let layers = Layers::from_markdown(ARCHITECTURE, "### Layers of JetStream").unwrap();
    assert_core_follows(&layers, &["jetstream"]);
}

const TABLE: &str = "# Example\n| Module | Builds on |\n|---|---|
| `low` | |\n| `side` | `low` |\n| `middle` | `low` |\n| `high` | `middle` |";

/// The violations in a small crate with one more file.
fn with_file(name: &str, text: &str) -> Vec<String> {
    let files = [
        ("lib.rs", "pub use high::High; const LIMIT: u8 = 1;"),
        ("low.rs", "struct Low;"),
        ("side.rs", ""),
        ("middle/mod.rs", ""),
        ("high/mod.rs", "struct High;"),
        (name, text),
    ];
    let files = files.map(|(name, text)| SourceFile::parse(name, text).unwrap());
    violations(&files, &[], &Layers::from_markdown(TABLE, "# Example").unwrap())
}

#[test]
fn downward_imports_pass_also_through_another_layer() {
    let text = "use crate::{LIMIT, low::Low, middle}; pub(crate) fn f() {} impl super::High {}";
    assert_eq!(with_file("high/a.rs", text), [""; 0]);
}

#[test]
fn upward_import_is_found_in_every_spelling() {
    for text in [
        "use crate::high::High;",
        "use crate::{low, high::{self, High}};",
        "use super::super::high;",
        "fn f() -> Vec<crate::high::High> { Vec::new() }",
        "fn f() { assert!(crate::high::ready()); }",
        "mod tests { use super::super::super::high::*; }",
    ] {
        assert_eq!(
            with_file("middle/a.rs", text),
            ["middle/a.rs: `middle` may not use `high`"],
            "{text}"
        );
    }
}

#[test]
fn earlier_layer_that_is_not_listed_may_not_be_used() {
    assert_eq!(
        with_file("high/a.rs", "use crate::side;"),
        ["high/a.rs: `high` may not use `side`"]
    );
}

#[test]
fn import_through_the_crate_root_is_refused() {
    for name in ["High", "*"] {
        let expected = format!("middle/a.rs: import `{name}` from the module that defines it");
        assert_eq!(with_file("middle/a.rs", &format!("use crate::{name};")), [expected]);
    }
}

#[test]
fn impl_block_for_a_type_of_a_lower_layer_is_refused() {
    let expected = "high/a.rs: `impl Low` is outside the layer that defines `Low`";
    assert_eq!(with_file("high/a.rs", "impl crate::low::Low {}"), [expected]);
}

#[test]
fn module_without_a_row_is_refused() {
    assert_eq!(with_file("new.rs", ""), ["new.rs: `new` has no row in the table"]);
}

#[test]
fn table_with_a_cycle_is_refused() {
    let table = TABLE.replace("| `low` | |", "| `low` | `high` |");
    let error = Layers::from_markdown(&table, "# Example").unwrap_err();
    assert_eq!(error, "`high` is not in an earlier row");
}
