//! Gets a worker's measurements to another thread, with no lock and no long pause in the worker.
//!
//! Each worker has one [`WorkerReport`], which goes back and forth. The reader empties it and
//! leaves it in the [`ReportSlot`]. The worker adds a few flows to it after each batch, and puts
//! it back when it is complete.

use crossbeam_queue::ArrayQueue;

use crate::{
    stage::Stage,
    stats::{Meters, Snapshot, WorkerReport},
};

pub struct ReportSlot {
    empty: ArrayQueue<Box<WorkerReport>>,
    complete: ArrayQueue<Box<WorkerReport>>,
}

impl ReportSlot {
    pub fn new() -> Self {
        Self { empty: ArrayQueue::new(1), complete: ArrayQueue::new(1) }
    }
}

/// The worker's end. It has the report while that is being filled in.
#[derive(Default)]
pub struct ReportWriter(Option<Box<WorkerReport>>);

impl ReportWriter {
    /// Starts on a report, if one has been requested.
    pub fn begin(&mut self, slot: &ReportSlot) {
        self.0 = self.0.take().or_else(|| slot.empty.pop());
    }

    pub fn is_busy(&self) -> bool {
        self.0.is_some()
    }

    /// Adds a few flows. When the report is complete, `add_own` adds the driver's counters to it.
    #[inline]
    pub fn advance(
        &mut self,
        slot: &ReportSlot,
        stage: &mut dyn Stage,
        add_own: impl FnOnce(&mut Meters),
    ) {
        if let Some(mut report) = self.0.take_if(|report| stage.report_flows(report)) {
            stage.meters().hand_over(&mut report.meters);
            add_own(&mut report.meters);
            slot.complete.force_push(report);
        }
    }
}

/// The other end, which keeps what one worker has reported.
pub struct ReportReader {
    /// The last report, without its histograms.
    last: Snapshot,
    /// The sum of the histograms of all reports. Each has only what was measured since the last.
    histograms: Meters,
    /// `None` while the worker has it.
    report: Option<Box<WorkerReport>>,
}

impl ReportReader {
    pub fn new() -> Self {
        Self {
            last: Snapshot::default(),
            histograms: Meters::default(),
            report: Some(Box::default()),
        }
    }

    /// Asks for a new report. Gives false if the worker has yet to answer the last request.
    pub fn request(&mut self, slot: &ReportSlot) -> bool {
        self.collect(slot);
        let Some(mut report) = self.report.take() else { return false };
        report.flows.clear();
        // The room is made here so that the worker does not have to allocate.
        report.flows.reserve(2 * self.last.flows.len() + 64);
        report.next = 0;
        slot.empty.force_push(report);
        true
    }

    /// Takes the report if it is complete. Gives false while the worker still has it.
    pub fn collect(&mut self, slot: &ReportSlot) -> bool {
        if let Some(mut report) = slot.complete.pop() {
            self.histograms.add_histograms(&report.meters);
            report.meters.clear_histograms();
            self.last = Snapshot::default();
            self.last.add_report(&report);
            self.report = Some(report);
        }
        self.report.is_some()
    }

    /// Takes the snapshot that the worker returned when it ended.
    pub fn finish(&mut self, slot: &ReportSlot, snapshot: Snapshot) {
        self.collect(slot);
        self.last = snapshot;
    }

    pub fn add_to(&self, sum: &mut Snapshot) {
        sum.add(&self.last);
        sum.meters.add_histograms(&self.histograms);
    }
}
