//! How one flow is to be treated.

use std::sync::Arc;

use fecwire_codec::{Protection, Repair, Scheme};

use super::{Impairment, ParityPort};
use crate::{
    layers::{Layers, Strategy},
    repair::LossThresholds,
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Job {
    Encode(Protection),
    Decode(Repair),
    Impair(Impairment),
}

#[derive(Debug, Clone)]
pub struct Profile {
    pub job: Job,
    pub scheme: Scheme,
    pub parity_port: ParityPort,
    pub ts_checks: bool,
    pub layers: Option<Layers>,
    /// At a decoder, which of the layers to join.
    pub strategy: Option<Strategy>,
    /// At an encoder, the share of the flow's packets that one requester may get.
    pub budget: f64,
    pub adapt: Option<Arc<LossThresholds>>,
}

impl Profile {
    pub const BUDGET: f64 = 0.1;

    pub fn new(job: Job) -> Self {
        let (scheme, parity_port, ts_checks, layers, strategy, adapt) = Default::default();
        Self { job, scheme, parity_port, ts_checks, layers, strategy, budget: Self::BUDGET, adapt }
    }

    /// ST 2022-1 has two: for columns, and for rows.
    pub fn parity_ports(&self) -> impl Iterator<Item = ParityPort> + use<> {
        let rows = (self.scheme == Scheme::St2022_1).then(|| self.parity_port.for_rows());
        [self.parity_port].into_iter().chain(rows)
    }
}
