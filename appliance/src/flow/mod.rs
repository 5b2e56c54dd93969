//! Which flows a box works on, how each is to be treated, and the table that holds their state.

mod admission;
mod descriptor;
mod impairment;
mod parity_port;
mod profile;
mod selection;
mod selector;
mod table;
mod timers;

pub use admission::Admission;
pub use descriptor::{Descriptor, Port, Route};
pub use impairment::{GilbertElliott, ImpairedPath, Impairment, Impulse, PathOutcome};
pub use parity_port::ParityPort;
pub use profile::{Job, Profile};
pub use selection::{Channel, Selection};
pub use selector::FlowSelector;
pub use table::{FlowState, FlowTable};
