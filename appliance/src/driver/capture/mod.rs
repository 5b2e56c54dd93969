//! Capture files as ports: a stage replays one on virtual time, and writes another.

mod pcapng;
mod read;
mod record;
mod write;

use std::io::{Read, Write};

use anyhow::{Error, Result, anyhow};
use log::warn;
pub use read::CaptureReader;
pub use record::{CaptureInterface, CapturePoint, FrameDirection, Record};
pub use write::CaptureWriter;

use super::sim::Wire;
use crate::{frame::Frame, stage::StageConfig, stats::Snapshot};

/// A capture whose header and first record have been read. The output file is made only after that,
/// so a bad input does not destroy it.
pub struct Replay<'a> {
    reader: CaptureReader<'a>,
    record: Record,
    /// Whether `record` holds a frame.
    more: Result<bool>,
}

pub struct ReplayOutcome {
    pub snapshot: Snapshot,
    /// What was wrong with the input. All that could be read has been written.
    pub input_fault: Option<Error>,
}

impl<'a> Replay<'a> {
    pub fn open(input: impl Read + 'a) -> Result<Self> {
        let mut reader = CaptureReader::new(input)?;
        let mut record = Record::default();
        let more = Ok(reader.next(&mut record)?);
        Ok(Self { reader, record, more })
    }

    /// Fails only if the output cannot be written.
    pub fn run(self, config: &StageConfig, output: impl Write) -> Result<ReplayOutcome> {
        let Self { mut reader, mut record, mut more } = self;
        let link = reader.link();
        let mut writer = CaptureWriter::new(output, link, reader.has_fine_times())?;
        let mut wire = Wire::new(link, [config]);
        let mut cut = 0;
        let mut snaplen = 0;
        let mut misfits = 0;
        let mut converted = Vec::new();
        while matches!(more, Ok(true)) && !writer.has_failed() {
            let missing = record.original_len - record.bytes.len();
            let bytes = if record.link == link {
                Some(&mut record.bytes)
            } else {
                record.link.convert(&record.bytes, link, &mut converted).map(|()| &mut converted)
            };
            let sink = &mut |time, bytes: &[u8]| writer.write(time, bytes, bytes.len());
            if let Some(bytes) = bytes {
                let frame = Frame::parse(link, bytes);
                let route = config.selection.route(&frame);
                // Some writers count an FCS that they leave out. The datagram is whole in that case.
                if missing > 0 && route.is_none() {
                    wire.advance(record.time, sink);
                    writer.write(wire.now(), bytes, bytes.len() + missing);
                    cut += 1;
                    snaplen = snaplen.max(bytes.len());
                } else {
                    // A live box finishes the offloaded checksums only of the frames that it steers.
                    let content = frame.content;
                    if frame.checksum_is_unfinished()
                        && route.is_some_and(|route| config.selection.has_media(&route.key))
                    {
                        content.finish_checksum(bytes);
                    }
                    wire.push_routed(record.time, Frame { bytes, content }, route, sink);
                }
            } else {
                misfits += 1;
            }
            more = reader.next(&mut record);
        }
        wire.run_out(&mut |time, bytes| writer.write(time, bytes, bytes.len()));
        writer.finish()?;
        if let Some(skipped) = reader.skipped_links() {
            warn!("{skipped}");
        }

        let mut snapshot = wire.snapshot(0);
        snapshot.meters.passed.too_large += cut;
        let mut faults: Vec<String> = more.err().iter().map(Error::to_string).collect();
        if cut > 0 {
            faults.push(format!(
                "a snaplen of {snaplen} bytes truncated {cut} frames, which were copied as they \
                 are. Capture again with `tcpdump -s 0`"
            ));
        }
        if misfits > 0 {
            faults.push(format!(
                "{misfits} frames do not fit the first interface's link type, and were left out. \
                 Split the capture by interface"
            ));
        }
        Ok(ReplayOutcome {
            snapshot,
            input_fault: (!faults.is_empty()).then(|| anyhow!(faults.join("; "))),
        })
    }
}
