//! The streams of retransmissions (RFC 4588) that answer NACKs: one for each requester and SSRC.
//!
//! Invariant: each retransmission has the sequence number after that of its stream's last one,
//! however long ago that was, unless `MAX_STREAMS` other streams have been used since.

use std::net::SocketAddr;

use foldhash::HashMap;

use super::{Outbox, Remote, RepairRole, rtcp};

const MAX_STREAMS: usize = 1 << 17;

/// Which SSRC retransmissions have.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum RtxSsrc {
    /// The media's, for clients that take retransmissions in an RTP session apart from the media
    Same,
    /// One of their own, for clients that take both in one RTP session
    #[default]
    Own,
}

/// How retransmissions are sent.
#[derive(Debug, Clone, Copy, Default)]
pub struct RtxConfig {
    pub payload_type: u8,
    /// With `None`, they go to the port that the NACK came from.
    pub port: Option<u16>,
    pub ssrc: RtxSsrc,
}

#[derive(Debug)]
pub struct Retransmitter {
    config: RtxConfig,
    /// The last sequence number of each stream. When `recent` is full, it replaces `older`.
    recent: HashMap<(Remote, u32), u16>,
    older: HashMap<(Remote, u32), u16>,
    /// Retransmissions in all streams. A new stream starts from this count, so a client that
    /// changes its port does not see the numbers start again either.
    sent: u16,
}

impl Retransmitter {
    pub fn new(config: RtxConfig) -> Self {
        Self { config, recent: HashMap::default(), older: HashMap::default(), sent: 0 }
    }

    /// Queues the retransmission of a packet with this SSRC. Gives false if that was not possible.
    pub fn send(&mut self, requester: Remote, ssrc: u32, packet: &[u8], out: &mut Outbox) -> bool {
        let port = self.config.port.unwrap_or(requester.address.port());
        let mut address: SocketAddr = requester.address;
        address.set_port(port);
        let to = Remote { address, ..requester };
        let stream = (to, ssrc);
        let last = self.recent.get(&stream).or_else(|| self.older.get(&stream));
        let sequence = last.unwrap_or(&self.sent).wrapping_add(1);
        let send = |parts: &[&[u8]]| out.send(RepairRole::Server, to, parts);
        if rtcp::retransmission(packet, &self.config, sequence, send) != Some(true) {
            return false;
        }
        self.sent = self.sent.wrapping_add(1);
        self.recent.insert(stream, sequence);
        if self.recent.len() == MAX_STREAMS {
            self.older = std::mem::take(&mut self.recent);
        }
        true
    }
}
