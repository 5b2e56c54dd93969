//! How one flow is to be treated.

use std::sync::Arc;

use fecwire_codec::{Protection, Repair, Scheme};

use super::{Impairment, ParityPort};
use crate::{
    MILLISECOND, Nanos,
    layers::{Layers, Strategy},
    repair::LossThresholds,
};

/// What a stage does to a flow, with the parameters for that.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Job {
    Encode(Protection),
    Decode(Repair),
    Impair(Impairment),
    /// Its parameters are in the stage's config, since a node has only one flow.
    Swarm,
}

#[derive(Debug, Clone)]
pub struct Profile {
    pub job: Job,
    /// A decoder's `--latency`. After a hang, any box drops frames that are older.
    pub latency: Nanos,
    pub scheme: Scheme,
    pub parity_port: ParityPort,
    pub ts_checks: bool,
    pub layers: Option<Layers>,
    /// At a decoder, which of the layers to join.
    pub strategy: Option<Strategy>,
    /// At a server, the share of the flow's packets that one requester may get.
    pub budget: f64,
    /// At a server or a peer, the longest time for which a packet is kept.
    pub cache: Nanos,
    /// The port for the flow's NACKs, if it has one. Several are dealt out to the flows in turn.
    pub nack_ports: Vec<u16>,
    pub adapt: Option<Arc<LossThresholds>>,
}

impl Profile {
    pub const BUDGET: f64 = 0.1;
    pub const LATENCY: Nanos = 500 * MILLISECOND;

    pub fn new(job: Job) -> Self {
        Self {
            job,
            latency: Self::LATENCY,
            scheme: Scheme::default(),
            parity_port: ParityPort::default(),
            ts_checks: false,
            layers: None,
            strategy: None,
            budget: Self::BUDGET,
            cache: 0,
            nack_ports: Vec::new(),
            adapt: None,
        }
    }

    /// The ports that the flow's parity uses. ST 2022-1 has two: one for columns and one for rows.
    pub fn parity_ports(&self) -> impl Iterator<Item = ParityPort> + use<> {
        let rows = (self.scheme == Scheme::St2022_1).then(|| self.parity_port.for_rows());
        [self.parity_port].into_iter().chain(rows)
    }
}
