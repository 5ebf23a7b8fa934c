//! Reads a table of layers from Markdown.

use std::collections::BTreeSet;

/// Layers, lowest first. A layer may use only earlier ones, so there can be no cycle.
#[derive(Debug)]
pub struct Layers(Vec<Layer>);

#[derive(Debug)]
struct Layer {
    modules: Vec<String>,
    /// The indexes of this layer and of all that it may use, directly or through others.
    usable: BTreeSet<usize>,
}

impl Layers {
    /// Reads the first table under `heading`. In each row, the first cell names the layer's modules
    /// and the last cell the modules that they build on, all in backticks.
    pub fn from_markdown(text: &str, heading: &str) -> Result<Self, String> {
        let lines = text.lines().skip_while(|&line| line != heading);
        let rows = lines
            .skip_while(|line| !line.starts_with('|'))
            .take_while(|line| line.starts_with('|'));
        let mut layers = Self(Vec::new());
        for row in rows.skip(2) {
            let cells: Vec<_> = row.trim_matches('|').split('|').collect();
            let mut usable = BTreeSet::from([layers.0.len()]);
            for name in names_in(cells[cells.len() - 1]) {
                let lower =
                    layers.index_of(name).ok_or(format!("`{name}` is not in an earlier row"))?;
                usable.extend(&layers.0[lower].usable);
            }
            layers.0.push(Layer { modules: names_in(cells[0]).map(Into::into).collect(), usable });
        }
        if layers.0.is_empty() { Err(format!("no table under {heading:?}")) } else { Ok(layers) }
    }

    /// Whether some layer has several modules, which may then import each other.
    pub fn has_shared_layer(&self) -> bool {
        self.0.iter().any(|layer| layer.modules.len() > 1)
    }

    pub(crate) fn modules(&self) -> impl Iterator<Item = &String> {
        self.0.iter().flat_map(|layer| &layer.modules)
    }

    pub(crate) fn index_of(&self, module: &str) -> Option<usize> {
        self.0.iter().position(|layer| layer.modules.iter().any(|name| name == module))
    }

    pub(crate) fn may_use(&self, layer: usize, other: usize) -> bool {
        self.0[layer].usable.contains(&other)
    }
}

fn names_in(cell: &str) -> impl Iterator<Item = &str> {
    cell.split('`').skip(1).step_by(2)
}
