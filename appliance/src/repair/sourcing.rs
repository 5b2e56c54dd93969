//! Whom to ask for a block's repairs, and for how long to wait: peers while there is time to spare,
//! and the server before it is too late.

use super::{RepairClient, message::AnswerMode, queries::QueryRoute};
use crate::{MILLISECOND, Nanos};

/// Peers get this many queries for one block before the server gets one.
const PEER_TRIES: u32 = 3;

/// What a block has been through.
#[derive(Debug, Clone, Copy, Default)]
pub struct Attempts {
    pub to_peers: u32,
    pub to_server: u32,
    /// Whether any answer has come since the last query.
    pub was_answered: bool,
    /// Whether some answer has failed verification.
    pub is_spoilt: bool,
}

/// A way to ask peers.
#[derive(Debug)]
pub struct PeerRoute {
    pub route: QueryRoute,
    /// From the query to its first answer.
    pub delay: Nanos,
    pub timeout: Nanos,
}

/// Where the next queries for a block go.
#[derive(Debug)]
pub struct Sources {
    pub peers: Option<PeerRoute>,
    pub server: bool,
}

pub fn server_timeout(client: &RepairClient) -> Nanos {
    client.reply_time() * 3 / 2 + 8 * MILLISECOND
}

/// The last part of a block's time, which is kept for the server. It can be asked twice in that.
pub fn server_reserve(client: &RepairClient, latency: Nanos) -> Nanos {
    (2 * server_timeout(client)).max(latency / 4)
}

pub fn falls_back(client: &RepairClient) -> bool {
    client.peer().is_none_or(|peer| peer.config().falls_back)
}

/// With `--peers central` the first query goes through the server, and the few neighbours that a
/// peer has then are a stand-by for when that fails.
fn peer_route(
    now: Nanos,
    stream: u32,
    attempts: Attempts,
    client: &RepairClient,
) -> Option<PeerRoute> {
    let peer = client.peer().filter(|peer| peer.neighbours_known(stream) > 0)?;
    let has_server = client.is_ready(now);
    let server_has_failed = !has_server || attempts.to_server > 0;
    let mut neighbours = client.neighbours(now, stream, server_has_failed);
    let round_trip = peer.neighbourhood().round_trip(&neighbours);
    let refers = client.offer().mode == AnswerMode::Central
        && !server_has_failed
        && attempts.to_peers == 0
        && !peer.referrals().is_paused(now);
    let (route, delay) = if refers {
        let across = if neighbours.is_empty() { client.reply_time() } else { round_trip / 2 };
        (QueryRoute::Referred, client.reply_time() + across)
    } else if neighbours.is_empty() {
        return None;
    } else {
        // Of several peers, any might be the one whose answer was wrong.
        neighbours.truncate(if attempts.is_spoilt { 1 } else { neighbours.len() });
        (QueryRoute::Direct(neighbours), round_trip)
    };
    let slack = (20 * MILLISECOND) << attempts.to_peers.min(PEER_TRIES - 1);
    Some(PeerRoute { route, delay, timeout: delay * 3 / 2 + slack })
}

/// Chooses for a block that has `time_left`.
pub fn choose(
    now: Nanos,
    stream: u32,
    attempts: Attempts,
    (time_left, latency): (Nanos, Nanos),
    client: &RepairClient,
) -> Sources {
    let peers = peer_route(now, stream, attempts, client).filter(|own| own.delay < time_left);
    let server = client.is_ready(now) && client.reply_time() < time_left;
    if !falls_back(client) {
        let is_first = attempts.to_peers + attempts.to_server == 0;
        return Sources {
            server: is_first && server && peers.is_none(),
            peers: peers.filter(|_| is_first),
        };
    }
    let leaves_reserve =
        |own: &PeerRoute| own.timeout + server_reserve(client, latency) <= time_left;
    let is_peers_turn =
        attempts.to_peers < PEER_TRIES && attempts.to_server == 0 && !attempts.is_spoilt;
    if is_peers_turn && peers.as_ref().is_some_and(leaves_reserve) {
        return Sources { peers, server: false };
    }
    // A server that has not answered may be dead, and that takes longer to find out than is left.
    let server_is_silent = attempts.to_server > 0 && !attempts.was_answered;
    Sources { peers: peers.filter(|_| !server || server_is_silent), server }
}
