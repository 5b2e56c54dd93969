//! Slice data in CABAC (clauses 7.3.4, 7.3.5 and 9.3 of ITU-T H.264).

mod block;
mod contexts;
mod decoder;
mod encoder;
mod initial;
mod modes;
mod read;
mod states;
mod write;

use contexts::ResidualContext;
use modes::ModeContext;
pub(crate) use read::read;
use states::ContextStates;
pub(crate) use write::CabacWriter;

use crate::neighbours::Neighbours;

/// What the reader and the writer reuse from one slice to the next.
#[derive(Debug, Default)]
pub(crate) struct CabacMemory {
    modes: Neighbours<ModeContext>,
    residuals: Neighbours<ResidualContext>,
    /// The states at the start of the slice that was read last.
    initial: ContextStates,
}
