//! The steps of plain media that involve all of a flow's runs: taking in a packet, and meeting the
//! deadlines of those that are still in the queue.

use super::{
    TsFlow,
    awaited::SlotClaim,
    duplicates::Resemblance,
    queue::{PendingPacket, Suspicion},
    view::{CurrentRun, RunList, RunView},
};
use crate::{
    NEVER, Nanos, Packet,
    column::{Column, check_value},
    decoder::{Output, context::Context, departures::HeldBy, slot::Slot},
    pool::Quota,
    sequence::ExtendedSeq,
};

/// What these steps need of a run.
pub(crate) trait TsHost {
    fn view(&self) -> RunView<'_>;

    /// `None` for a run of RTP.
    fn as_plain(&mut self) -> Option<CurrentRun<'_>>;
}

impl<R: TsHost> RunList for &[R] {
    fn view_at(&self, index: usize) -> Option<RunView<'_>> {
        self.get(index).map(R::view)
    }
}

/// The slot that awaits a packet, in the run with this index.
pub(crate) struct AwaitingSlot {
    pub run: usize,
    pub number: ExtendedSeq,
    /// Whether it has a rebuilt packet, of which this is the original.
    pub is_full: bool,
}

/// Takes a packet that has just arrived into the queue, unless a slot awaits it. Gives its check
/// value too.
pub(crate) fn receive(
    ts: &mut TsFlow,
    runs: &mut [impl TsHost],
    packet: Packet,
    cx: &mut Context,
) -> (u32, Option<AwaitingSlot>) {
    let holds = cx.output() == Output::Paced || cx.output() == Output::Ordered && cx.is_protected();
    let is_kept = holds || cx.keeps_columns();
    let (column, check) = match is_kept {
        true => Column::media_with_check(packet, cx.pool, Quota::Full),
        false => (None, check_value(packet.payload)),
    };
    let suspicion = match find_slot(ts, runs, (packet, check), holds, cx) {
        Ok(slot) => {
            column.into_iter().for_each(|column| column.recycle(cx.pool));
            return (check, Some(slot));
        }
        Err(suspicion) => suspicion,
    };
    let sent = column.is_none() || !holds;
    if sent {
        // All that is held came before this packet, and must leave before it.
        if cx.output() != Output::Immediate {
            for mut run in runs.iter_mut().filter_map(TsHost::as_plain) {
                ts.release_before(ExtendedSeq::MAX, &mut run, cx);
            }
        }
        ts.send_while(|_| true, &&*runs, cx);
        cx.counters.unprotected += u64::from(is_kept && column.is_none());
        cx.counters.received += 1;
        cx.forward(HeldBy::Plain, packet);
    } else {
        cx.departures.hold(HeldBy::Plain);
    }
    ts.queue_mut().push(packet.payload, (column, check), suspicion, sent, cx);
    (check, None)
}

/// The slot that awaits a packet which has just come, or else why the packet may be one too many.
/// `holds` says whether it would wait in the queue.
#[inline]
fn find_slot(
    ts: &mut TsFlow,
    runs: &mut [impl TsHost],
    (packet, check): (Packet, u32),
    holds: bool,
    cx: &mut Context,
) -> Result<AwaitingSlot, Suspicion> {
    let is_null = ts.note_arrival(packet, check, cx);
    let mut suspicion =
        if holds { ts.suspicion(packet, check, is_null, cx.now) } else { Suspicion::None };
    let is_copy = suspicion == Suspicion::Copy;
    for (index, host) in runs.iter_mut().enumerate().filter(|_| !is_copy) {
        let Some(mut run) = host.as_plain() else { continue };
        let claim = match is_null {
            true => run.progress.awaited_mut().claim_null(check, run.buffer, cx),
            false => run.progress.awaited_mut().claim(check, packet.payload, run.buffer, cx),
        };
        match claim {
            Some(SlotClaim::Empty(number)) => {
                ts.note_claim(&mut run, number, (cx.now, ts.queue().arrivals()), is_null, cx);
                return Ok(AwaitingSlot { run: index, number, is_full: false });
            }
            Some(SlotClaim::Repaired { number, sent }) if !sent || !holds => {
                return Ok(AwaitingSlot { run: index, number, is_full: true });
            }
            // The rebuilt packet has left. This one waits, in case a later list shows it to be new.
            Some(SlotClaim::Repaired { number, .. }) => {
                run.buffer.note_original(number, cx.now);
                suspicion = Suspicion::WasRebuilt;
            }
            // No list has it, so the media has gone past all that is listed.
            None => {
                let top = run.buffer.window().top();
                run.buffer.arrivals_mut().raise_highest(top);
            }
        }
    }
    Err(suspicion)
}

/// A packet that no list could place may have been rebuilt instead, and is dropped as a duplicate at
/// its deadline. This sends the rebuilt packet by then.
pub(crate) fn release_repairs_of_overdue(
    ts: &mut TsFlow,
    runs: &mut [impl TsHost],
    cx: &mut Context,
) {
    if cx.output() == Output::Paced && !ts.keeps_twins(cx) {
        for mut run in runs.iter_mut().filter_map(TsHost::as_plain) {
            let due =
                ts.queue().unsent().take_while(|packet| cx.now >= packet.time() + cx.latency());
            for null in due.filter(|packet| packet.is_null() && !packet.is_copy()) {
                pass_on_deadline(null, &mut run, cx);
            }
        }
    }
    for index in 0..runs.len() {
        let due = ts.queue().unsent().take_while(|packet| cx.now >= packet.time() + cx.latency());
        let copies = due.filter(|packet| !packet.is_null()).filter(|packet| {
            matches!(
                Resemblance::of(packet, &&*runs, cx),
                Resemblance::Copy { .. } | Resemblance::Repeat
            )
        });
        if let Some(last) =
            copies.filter_map(|packet| runs[index].view().repair_of(packet.check())).max()
            && let Some(mut run) = runs[index].as_plain()
        {
            ts.release_before(last + 1, &mut run, cx);
        }
    }
}

/// A null datagram that is left over may be dropped although it is no copy, because a later copy has
/// its slot. So each of the null datagrams that follow it takes the time of the one before.
fn pass_on_deadline(null: &PendingPacket, run: &mut CurrentRun, cx: &Context) {
    let mut time = null.time();
    for number in run.buffer.playout().next()..run.buffer.window().end() {
        let Some(slot) = run.buffer.window_mut().get_mut(number) else { break };
        if !slot.is_received() || slot.time() <= time {
            continue;
        } else if slot.check() == Some(null.check()) {
            let earlier = time;
            time = slot.swap_time(earlier);
            run.buffer.playout_mut().hold(earlier, number);
        } else if slot.time() > null.time() + cx.grace() {
            break;
        }
    }
}

/// Sends and forgets what is due in the queue, and says when there will be more.
#[inline]
pub(crate) fn release_due(ts: &mut TsFlow, runs: &mut [impl TsHost], cx: &mut Context) -> Nanos {
    let due = if ts.queue().is_empty() { NEVER } else { send_and_expire(ts, runs, cx) };
    if runs.is_empty() && ts.queue().is_empty() {
        ts.release_memory(cx.pool);
    }
    due
}

fn send_and_expire(ts: &mut TsFlow, runs: &mut [impl TsHost], cx: &mut Context) -> Nanos {
    let now = cx.now;
    let latency = cx.latency();
    if let Some(oldest) = ts.queue().overdue(cx) {
        cx.path.note_timeout(oldest.time(), latency);
        // It came after all that has been listed, so repairs at the end of that go before it.
        if !ts.queue().is_passed_over(oldest) {
            for mut run in runs.iter_mut().filter_map(TsHost::as_plain) {
                while run.buffer.next_slot().is_some_and(Slot::is_repaired) {
                    ts.release_before(run.buffer.playout().next() + 1, &mut run, cx);
                }
            }
        }
    }
    let all = cx.output() == Output::Ordered && !cx.is_protected();
    if all && ts.queue().next_unsent().is_some() {
        for mut run in runs.iter_mut().filter_map(TsHost::as_plain) {
            ts.release_before(ExtendedSeq::MAX, &mut run, cx);
        }
    }
    ts.send_while(|packet| all || now >= packet.time() + latency, &&*runs, cx);
    ts.queue_mut().expire(cx).min(ts.queue().deadline(cx))
}
