//! Checks that the modules of a crate follow a table of layers. There is no list of exceptions,
//! and unit tests follow the rules too.
//!
//! - Every module has a row in the table.
//! - A path names only its own layer, or a layer that the table lets it use. It may not go through
//!   a re-export in the parent module, which would hide the layer.
//! - An inherent `impl` block is in the layer of its type. Otherwise the type's layer could call
//!   a higher one with no import.

mod source;
mod table;

use std::collections::BTreeSet;

pub use source::SourceFile;
pub use table::Layers;

/// The violations of `layers` among the submodules of `parent`, which is empty for the crate root.
pub fn violations(files: &[SourceFile], parent: &[&str], layers: &Layers) -> Vec<String> {
    let layer_of = |file: &SourceFile| layers.index_of(child_of(parent, &file.module)?);
    let parent_items: BTreeSet<_> = files
        .iter()
        .filter(|file| file.module == parent)
        .flat_map(|file| &file.constants)
        .collect();
    let mut found = Vec::new();
    for file in files {
        let Some(module) = child_of(parent, &file.module) else { continue };
        let mut report = |text: String| found.push(format!("{}: {text}", file.name));
        let Some(layer) = layers.index_of(module) else {
            report(format!("`{module}` has no row in the table"));
            continue;
        };
        let used: BTreeSet<_> =
            file.paths.iter().filter_map(|path| child_of(parent, path)).collect();
        for name in used.into_iter().filter(|name| !parent_items.contains(name)) {
            match layers.index_of(name) {
                Some(other) if layers.may_use(layer, other) => {}
                Some(_) => report(format!("`{module}` may not use `{name}`")),
                None => report(format!("import `{name}` from the module that defines it")),
            }
        }
        for name in &file.implemented_types {
            let same_layer = files.iter().filter(|other| layer_of(other) == Some(layer));
            if !same_layer.flat_map(|other| &other.types).any(|defined| defined == name) {
                report(format!("`impl {name}` is outside the layer that defines `{name}`"));
            }
        }
    }
    for module in layers.modules() {
        if !files.iter().any(|file| child_of(parent, &file.module) == Some(module)) {
            found.push(format!("the table lists `{module}`, which does not exist"));
        }
    }
    found
}

/// The segment of `path` that follows `parent`, if `path` is inside `parent`.
fn child_of<'a>(parent: &[&str], path: &'a [String]) -> Option<&'a String> {
    path.get(parent.len()).filter(|_| path[..parent.len()] == *parent)
}
