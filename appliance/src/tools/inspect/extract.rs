//! `--extract`: one flow's media, repaired, without its headers.
//!
//! The input can be a pipe or a port, so its start is kept until the flow's parity is known.

use std::{
    cmp::Reverse,
    io::{self, BufWriter, Write},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use fecwire_codec::{Output, Repair, Scheme};

use super::{
    Survey,
    finding::{FlowFinding, TsWrapping},
};
use crate::{
    Nanos,
    driver::{capture::CapturePoint, sim::Wire},
    flow::{FlowSelector, Job, ParityPort, Profile},
    frame::{FlowKey, Frame, Link},
    os::files,
    repair::rtcp::looks_like_rtcp,
    stage::StageConfig,
    stats::{FlowCounters, RtpFields},
};

const MAX_KEPT: usize = 32 << 20;

pub struct Extractor<'a> {
    path: &'a Path,
    flow: Option<&'a FlowSelector>,
    /// Ethernet frames, and about how much memory they take.
    kept: Vec<(Nanos, CapturePoint, Vec<u8>)>,
    bytes: usize,
    output: Option<ExtractedFlow>,
}

struct ExtractedFlow {
    key: FlowKey,
    point: CapturePoint,
    is_plain: bool,
    /// The SSRC of RIST's resends, if it has any.
    resend_ssrc: Option<u32>,
    wire: Wire,
    file: BufWriter<std::fs::File>,
    result: io::Result<()>,
}

impl ExtractedFlow {
    /// Takes a frame, if it was captured where this flow was. A resend gets its original's SSRC, so
    /// that the decoder puts it in its place.
    fn add(&mut self, time: Nanos, point: CapturePoint, frame: &Frame) {
        if ![point, CapturePoint { interface: None, ..point }].contains(&self.point) {
            return;
        }
        let own = frame.datagram().filter(|datagram| datagram.key() == self.key);
        let rtp =
            own.and_then(|own| Some((own.head.size(), RtpFields::parse(own.packet.payload)?)));
        match rtp.filter(|(_, fields)| Some(fields.ssrc) == self.resend_ssrc) {
            Some((start, fields)) => {
                let mut bytes = frame.bytes.to_vec();
                let original_ssrc = fields.ssrc.wrapping_sub(1);
                bytes[start + 8..start + 12].copy_from_slice(&original_ssrc.to_be_bytes());
                self.push(Some((time, &bytes)));
            }
            None => self.push(Some((time, frame.bytes))),
        }
    }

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

    pub fn add(
        &mut self,
        time: Nanos,
        point: CapturePoint,
        frame: &Frame,
        survey: &Survey,
    ) -> Result<()> {
        let Some(key) = frame.datagram().map(|datagram| datagram.key()) else {
            return Ok(());
        };
        if let Some(output) = &mut self.output {
            output.add(time, point, frame);
        } else if self.flow.is_none_or(|flow| flow.has_destination(key.destination)) {
            self.kept.push((time, point, frame.bytes.into()));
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
        // Of the places where a flow was captured, take the one that has most of it.
        media.sort_by_key(|found| (found.key, Reverse(found.packets)));
        media.dedup_by_key(|found| found.key);
        let found = match media[..] {
            [] => return Ok(()),
            [found] => found,
            [first, second, ..] => bail!(
                "there are several flows, such as {} and {}: choose one with --flow",
                first.flow,
                second.flow
            ),
        };
        ensure!(
            found.wrapping != TsWrapping::Unknown,
            "{} has the header of another protocol before its MPEG-TS: receive it with that protocol's own tools",
            found.flow
        );
        let (scheme, parity_port) =
            found.fec.as_ref().map_or((Scheme::Fecwire, ParityPort::default()), |fec| {
                (fec.kind, ParityPort::Fixed(fec.parity_port))
            });
        // No viewer is waiting for the output, so the latency can be generous.
        let repair =
            Repair::default().scheme(scheme).latency(Duration::from_millis(2 * found.latency_ms()));
        // Ordered output does not wait at a gap in a flow that has no parity, as a resend needs.
        let repair = if found.resent > 0 { repair.output(Output::Paced) } else { repair };
        let flow = std::net::SocketAddr::new(found.key.destination.into(), found.key.port).into();
        let config = StageConfig::of(
            &Profile { scheme, parity_port, ..Profile::new(Job::Decode(repair)) },
            &[flow],
        );
        let wire = Wire::new(Link::Ethernet, [&config]);
        let file = BufWriter::new(files::create(self.path)?);
        let is_plain = found.wrapping == TsWrapping::None;
        let &FlowFinding { key, point, resend_ssrc, .. } = found;
        let output =
            ExtractedFlow { key, point, is_plain, resend_ssrc, wire, file, result: Ok(()) };
        let output = self.output.insert(output);
        for (time, point, bytes) in kept {
            output.add(time, point, &Frame::parse(Link::Ethernet, &bytes));
        }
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
