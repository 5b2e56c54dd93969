//! What one flow tells the server as time passes: its loss, and at a peer that it is still watched.

use super::{
    RepairClient,
    message::{self, AnswerMode},
};
use crate::{MILLISECOND, Nanos, frame::FlowKey};

const REPORT_INTERVAL: Nanos = 250 * MILLISECOND;

/// A server that answers by unicast may have very many clients, so it gets fewer reports while the
/// loss does not rise. Each is also a keep-alive, and three in a row may be lost.
const KEEP_ALIVE_INTERVAL: Nanos = 700 * MILLISECOND;

#[derive(Debug, Default)]
pub struct Presence {
    /// The time and the loss of the last report.
    reported: Option<(Nanos, f64)>,
    /// The SSRC of the parity that the flow had then, and whether the server tracks who watches.
    stream: Option<u32>,
    is_tracked: bool,
}

impl Presence {
    pub fn update(
        &mut self,
        now: Nanos,
        flow: &FlowKey,
        stream: Option<u32>,
        loss: f64,
        client: &mut RepairClient,
    ) {
        let mode = client.offer().mode;
        let is_due = self.reported.is_none_or(|(then, before)| {
            let is_urgent = mode == AnswerMode::Group || loss > 1.5 * before + 0.005;
            now >= then + if is_urgent { REPORT_INTERVAL } else { KEEP_ALIVE_INTERVAL }
        });
        let joins = client.peer().is_some()
            && (stream != self.stream || stream.is_some() && mode.has_peers() && !self.is_tracked);
        if !is_due && !joins && !client.should_call_again(now) {
            return;
        }
        if stream != self.stream {
            self.leave(now, client);
        }
        client.push(message::report(stream.unwrap_or(0), loss));
        self.reported = Some((now, loss));
        self.stream = stream;
        self.is_tracked = stream.is_some_and(|stream| client.watch(stream, flow));
    }

    /// The flow has stopped, or has left the box.
    pub fn leave(&mut self, now: Nanos, client: &mut RepairClient) {
        if let Some(stream) = self.stream.take() {
            client.leave(now, stream);
        }
    }
}
