//! `--extract`: one flow's media, repaired, without its headers.
//!
//! The input can be a pipe or a port, so its start is kept until the flow's parity is known.

use std::{
    io::{self, BufWriter, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use fecwire_codec::{Repair, Scheme};

use super::{Survey, finding::FlowFinding};
use crate::{
    Nanos,
    driver::sim::Wire,
    flow::{FlowSelector, Job, ParityPort, Profile},
    frame::{FlowKey, Frame, Link},
    os::files,
    repair::rtcp::looks_like_rtcp,
    stage::StageConfig,
    stats::FlowCounters,
};

const MAX_KEPT: usize = 32 << 20;

pub struct Extractor<'a> {
    path: &'a Path,
    flow: Option<&'a FlowSelector>,
    /// Ethernet frames, and about how much memory they take.
    kept: Vec<(Nanos, Vec<u8>)>,
    bytes: usize,
    output: Option<ExtractedFlow>,
}

struct ExtractedFlow {
    key: FlowKey,
    is_plain: bool,
    wire: Wire,
    file: BufWriter<std::fs::File>,
    result: io::Result<()>,
}

impl ExtractedFlow {
    /// Takes a frame through the decoder. `None` marks the end of the input.
    fn push(&mut self, frame: Option<(Nanos, &[u8])>) {
        let sink = &mut |_, bytes: &[u8]| {
            let Some(datagram) = Frame::parse(Link::Ethernet, bytes).datagram() else { return };
            let packet = datagram.packet;
            let is_rtcp = !self.is_plain && looks_like_rtcp(packet.payload) && !packet.is_media();
            if datagram.key() == self.key && !is_rtcp && self.result.is_ok() {
                let media = if self.is_plain { packet.payload } else { packet.body() };
                self.result = self.file.write_all(media);
            }
        };
        match frame {
            Some((time, bytes)) => self.wire.push(time, bytes, sink),
            None => self.wire.run_out(sink),
        }
    }
}

impl<'a> Extractor<'a> {
    pub fn new(path: &'a Path, flow: Option<&'a FlowSelector>) -> Self {
        Self { path, flow, kept: Vec::new(), bytes: 0, output: None }
    }

    pub fn add(&mut self, time: Nanos, frame: &Frame, survey: &Survey) -> Result<()> {
        let Some(key) = frame.datagram().map(|datagram| datagram.key()) else {
            return Ok(());
        };
        if let Some(output) = &mut self.output {
            output.push(Some((time, frame.bytes)));
        } else if self.flow.is_none_or(|flow| flow.has_destination(key.destination)) {
            self.kept.push((time, frame.bytes.into()));
            self.bytes += frame.bytes.len() + 64;
            if self.bytes > MAX_KEPT {
                self.begin(survey)?;
            }
        }
        Ok(())
    }

    /// Chooses the flow, opens the output, and feeds it the kept frames. If there is no media yet,
    /// it only discards them.
    fn begin(&mut self, survey: &Survey) -> Result<()> {
        let found = survey.findings();
        let kept = std::mem::take(&mut self.kept);
        let is_wanted = |key| self.flow.is_none_or(|flow| flow.selects(key));
        let mut media: Vec<&FlowFinding> =
            found.iter().filter(|found| found.is_media() && is_wanted(&found.key)).collect();
        self.bytes = 0;
        // Any datagram can look like RTP by chance, so a flow of a few does not count beside others.
        let most = media.iter().map(|found| found.packets).max().unwrap_or(0);
        media.retain(|found| found.packets >= most.min(8));
        let found = match media[..] {
            [] => return Ok(()),
            [found] => found,
            [first, second, ..] => bail!(
                "there are several flows, such as {} and {}: choose one with --flow",
                first.flow,
                second.flow
            ),
        };
        let (scheme, parity_port) =
            found.fec.as_ref().map_or((Scheme::Fecwire, ParityPort::default()), |fec| {
                (fec.kind, ParityPort::Fixed(fec.parity_port))
            });
        // No viewer is waiting for the output, so the latency can be generous.
        let repair =
            Repair::default().scheme(scheme).latency(Duration::from_millis(2 * found.latency_ms()));
        let flow = std::net::SocketAddr::new(found.key.destination.into(), found.key.port).into();
        let config = StageConfig::of(
            &Profile { scheme, parity_port, ..Profile::new(Job::Decode(repair)) },
            &[flow],
        );
        let wire = Wire::new(Link::Ethernet, [&config]);
        let file = BufWriter::new(files::create(self.path)?);
        let is_plain = found.kind == "plain";
        let output = ExtractedFlow { key: found.key, is_plain, wire, file, result: Ok(()) };
        let output = self.output.insert(output);
        kept.iter().for_each(|(time, bytes)| output.push(Some((*time, bytes))));
        Ok(())
    }

    pub fn finish(mut self, survey: &Survey) -> Result<FlowCounters> {
        if self.output.is_none() {
            self.begin(survey)?;
        }
        let mut output = self.output.context(
            "there is no such flow of media to extract: leave out --extract to list them",
        )?;
        output.push(None);
        output
            .result
            .and_then(|()| output.file.flush())
            .with_context(|| files::cannot_write(self.path))?;
        Ok(output.wire.snapshot(0).flows.get(&output.key).copied().unwrap_or_default())
    }
}
