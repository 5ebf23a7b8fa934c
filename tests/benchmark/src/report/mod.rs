//! The results, as Markdown tables and as a chart.

mod chart;
mod markdown;

pub(crate) use self::{chart::chart, markdown::markdown};
