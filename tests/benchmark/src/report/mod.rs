//! The results, as Markdown tables and as a chart.

mod chart;
mod markdown;
mod neighbour;
mod table;

pub(crate) use self::{chart::chart, markdown::markdown};
