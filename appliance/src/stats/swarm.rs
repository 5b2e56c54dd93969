//! What a node in a swarm measures, beyond the counters of its flow.

use serde::Serialize;
use serde_json::{Value, json};

use super::{ControlCounters, FlowCounters, counters::counters};

counters! {
    /// A swarm node's own counters. `docs/swarm.md` explains them.
    SwarmCounters {
        /// Packets that came with the error flag set, or with a wrong sync byte.
        flagged_packets,
        /// Null packets that were put back.
        restored_nulls,
        /// Packets that left before their time, because of `--memory`.
        early_packets,
        /// Repairs of losses that only a peer's digest had shown.
        hidden_losses,
        /// Times that the output went for more than 600 ms with no PCR.
        fades,
        /// Places where a peer had other bytes under the same counter.
        conflicts,
        checks,
        /// The answers to this node's pulls.
        merges,
        copies,
        cant_help,
        unanswered_pulls,
        /// UDP payload to and from peers.
        repair_sent_bytes,
        repair_received_bytes,
        overlay_sent_bytes,
        overlay_received_bytes,
    }
}

/// All that a node counts. Its flow's counters are in TS packets.
#[derive(Debug, Clone, Copy, Default)]
pub struct SwarmTotals {
    pub flow: FlowCounters,
    pub control: ControlCounters,
    pub swarm: SwarmCounters,
}

/// Whether a node can repair its stream, and if not, why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SwarmState {
    NoInput,
    NotTransportStream,
    NoPcr,
    NoPeers,
    NoPartner,
    Repairing,
}

impl SwarmState {
    pub const ALL: [Self; 6] = [
        Self::NoInput,
        Self::NotTransportStream,
        Self::NoPcr,
        Self::NoPeers,
        Self::NoPartner,
        Self::Repairing,
    ];

    /// Its name in the JSON and the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::NoInput => "no_input",
            Self::NotTransportStream => "not_mpeg_ts",
            Self::NoPcr => "no_pcr",
            Self::NoPeers => "no_peers",
            Self::NoPartner => "no_partner",
            Self::Repairing => "repairing",
        }
    }

    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoInput => "nothing is coming from --flow",
            Self::NotTransportStream => "passing unchanged: it is not MPEG-TS in 188-byte packets",
            Self::NoPcr => "passing unchanged: the stream has no PCR to find blocks by",
            Self::NoPeers => "passing unchanged: no peers. Check --join and --repair-key",
            Self::NoPartner => "passing unchanged: no peer has the same stream",
            Self::Repairing => "peers can repair it",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct SwarmStatus {
    pub state: SwarmState,
    /// The `transport_stream_id` and, below it, the programme number. `None` before any PAT.
    pub stream_id: Option<u32>,
    /// Nodes that it knows of, and those of them that it pulls from.
    pub peers: usize,
    pub partners: usize,
    pub counters: SwarmCounters,
}

impl SwarmStatus {
    /// One line for people.
    pub fn describe(&self) -> String {
        let Self { state, peers, partners, .. } = self;
        format!("{} (peers known: {peers}, with the same stream: {partners})", state.explanation())
    }

    pub fn to_json(self) -> Value {
        let mut status = json!({
            "state": self.state.name(),
            "description": self.describe(),
            "transport_stream_id": self.stream_id.map(|id| id >> 16),
            "peers": self.peers,
            "partners": self.partners,
        });
        for (name, count) in self.counters.named() {
            status[name] = count.into();
        }
        status
    }
}
