/// Why the codec refused its arguments.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)] // The messages say what the fields are.
pub enum Error {
    #[error("K = {k} and N = {n} make no code: choose 1 ≤ K < N ≤ 255")]
    Shape { k: usize, n: usize },
    #[error("a depth of {depth} is out of range: choose 1 to 64")]
    Depth { depth: usize },
    #[error("{columns} columns by {rows} rows make no ST 2022-1 matrix: choose 1 to 20 of each")]
    Matrix { columns: usize, rows: usize },
    #[error("the ratio of a coarse slice to its original is out of range: choose 0.1 to 1")]
    SlepRatio,
    #[error("there may be up to 8 epochs, each with some parity")]
    Epochs,
    #[error("one column has {found} bytes and another {expected}: pad them to one length")]
    ColumnLength { expected: usize, found: usize },
    #[error("{lost} columns are lost, and only {parity} parity columns are given")]
    TooFewColumns { lost: usize, parity: usize },
    #[error("column index {index} is given twice, or is outside the code")]
    ColumnIndex { index: usize },
    #[error("this CPU has no kernel named {name:?}: choose from {available}")]
    Kernel { name: String, available: String },
}
