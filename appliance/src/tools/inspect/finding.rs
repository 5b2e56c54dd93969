//! What `inspect` reports about a flow. Users depend on the JSON's keys, so those may not change.

use std::{collections::BTreeMap, net::SocketAddr};

use fecwire_codec::{Coverage, Scheme};
use serde::Serialize;

use crate::{
    config::Settings, driver::capture::CapturePoint, flow::ParityPort, frame::FlowKey,
    stats::TsQuality,
};

/// The text names a silence of this length, in a flow whose numbers cannot show what it lost.
const LONG_SILENCE_MS: u64 = 500;

#[derive(Debug, Default, Serialize)]
pub struct DetectedFec {
    #[serde(skip)]
    pub kind: Scheme,
    scheme: &'static str,
    /// For ST 2022-1, this is the port of the column parity.
    pub parity_port: u16,
    pub packets: u64,
    k: Option<usize>,
    n: Option<usize>,
    depth: Option<usize>,
    columns: Option<usize>,
    rows: Option<usize>,
    row_parity: bool,
    /// Whether the matrix is too large for its columns to be decoded.
    too_large: bool,
}

/// What comes before the media in each datagram.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TsWrapping {
    None,
    Rtp,
    /// The header of another protocol, such as SRT.
    Unknown,
}

#[derive(Debug, Serialize)]
pub struct FlowFinding {
    #[serde(skip)]
    pub key: FlowKey,
    #[serde(skip)]
    pub point: CapturePoint,
    #[serde(skip)]
    pub wrapping: TsWrapping,
    #[serde(skip)]
    pub media_bytes: u64,
    #[serde(skip)]
    pub largest_payload: usize,
    /// The bytes before the UDP payload that count against the MTU.
    #[serde(skip)]
    pub header_bytes: usize,
    #[serde(skip)]
    pub resend_ssrc: Option<u32>,
    pub flow: String,
    /// The interface and the direction, if the capture has the flow at several places.
    pub seen_on: Option<String>,
    /// `rtp`, `plain`, `other`, or `parity` with no media.
    pub kind: &'static str,
    /// This and the rates leave out duplicates and resends.
    pub packets: u64,
    pub packets_per_second: f64,
    /// The bit rate of the payload, without any RTP header.
    pub bits_per_second: f64,
    /// These four need sequence numbers.
    pub lost: Option<u64>,
    pub loss_percent: Option<f64>,
    pub restarts: Option<u64>,
    /// How many bursts had each length.
    pub bursts: BTreeMap<u64, u64>,
    pub duplicates: u64,
    /// Packets that RIST has sent again.
    pub resent: u64,
    pub longest_silence_ms: u64,
    pub transport_stream: Option<TsQuality>,
    pub fec: Option<DetectedFec>,
    pub command: Option<String>,
}

impl DetectedFec {
    pub fn new(kind: Scheme) -> Self {
        let scheme = match kind {
            Scheme::St2022_1 => "st2022-1",
            Scheme::OperatorRs => "operator-rs",
            _ => "fecwire",
        };
        Self { kind, scheme, ..Self::default() }
    }

    pub fn note_block(&mut self, port: u16, (k, parity, depth): (usize, usize, usize)) {
        self.parity_port = port;
        self.k = Some(k);
        self.n = Some(k + parity);
        self.depth = Some(depth);
    }

    pub fn note_coverage(&mut self, port: u16, coverage: Coverage) {
        let Coverage { stride, count, parity, is_row, .. } = coverage;
        self.too_large |= coverage.is_too_large();
        match self.kind {
            Scheme::St2022_1 if is_row => {
                self.parity_port = port.wrapping_sub(2);
                self.columns = Some(count);
                self.row_parity = true;
            }
            Scheme::St2022_1 => {
                self.parity_port = port;
                self.columns = Some(stride);
                self.rows = Some(count);
            }
            _ => self.note_block(port, (count, parity, 1)),
        }
    }

    fn text(&self) -> String {
        let named = [
            ("K", self.k),
            ("N", self.n),
            ("depth", self.depth.filter(|&depth| depth > 1)),
            ("L", self.columns),
            ("D", self.rows),
        ];
        let parameters: String = named
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}, ", value?)))
            .collect();
        let Self { scheme, packets, parity_port, .. } = self;
        let rows = self.row_parity.then(|| format!(" and {}", parity_port.wrapping_add(2)));
        let rows = rows.unwrap_or_default();
        let mut text =
            format!("{scheme}, {parameters}{packets} packets on port {parity_port}{rows}");
        if self.too_large {
            let limit = Coverage::MAX_MATRIX;
            text += &format!(
                "\n  The matrix is too large: columns are decoded only up to a limit of L × D = {limit}."
            );
        }
        text
    }
}

impl FlowFinding {
    pub fn is_media(&self) -> bool {
        ["rtp", "plain"].contains(&self.kind)
    }

    /// The flags of `decode` that would use its parity.
    pub fn flags(&self) -> Option<String> {
        let fec = self.fec.as_ref()?;
        let flow = SocketAddr::new(self.key.destination.into(), self.key.port);
        let mut flags =
            if flow.is_ipv4() { format!("--flow {flow}") } else { format!("--flow '{flow}'") };
        flags.extend((fec.kind != Scheme::Fecwire).then(|| format!(" --scheme {}", fec.scheme)));
        let usual = ParityPort::usual(fec.kind).map(|port| port.of(flow.port()));
        flags.extend(
            (usual != Some(fec.parity_port)).then(|| format!(" --parity-port {}", fec.parity_port)),
        );
        if self.latency_ms() > default_latency_ms() {
            flags += &format!(" --latency {}ms", self.latency_ms());
        }
        Some(flags)
    }

    /// A latency that is long enough for a block's last parity to come, and no less than the
    /// default.
    pub fn latency_ms(&self) -> u64 {
        let span = self.fec.as_ref().map_or(0, |fec| {
            fec.k.or(fec.columns).unwrap_or(0) * fec.depth.or(fec.rows).unwrap_or(1)
        });
        let is_own = self.fec.as_ref().is_some_and(|fec| fec.kind == Scheme::Fecwire);
        let factor = if is_own { 1.6 } else { 2.2 };
        let rate = self.packets_per_second;
        let needed = if rate > 0.0 { factor * 1e3 * span as f64 / rate } else { 0.0 };
        (needed.min(60e3) as u64).next_multiple_of(100).max(default_latency_ms())
    }

    /// Lost packets or, without sequence numbers, continuity errors.
    pub fn faults(&self) -> u64 {
        self.lost.or(self.transport_stream.map(|quality| quality.continuity_errors)).unwrap_or(0)
    }

    pub fn title(&self) -> String {
        self.seen_on.as_ref().map_or(self.flow.clone(), |place| format!("{}, {place}", self.flow))
    }

    fn content(&self) -> String {
        let size = self.transport_stream.map(|quality| quality.packet_size);
        let content = match (self.kind, self.wrapping) {
            ("rtp", _) if size.is_some() => "MPEG-TS in RTP",
            ("rtp", _) => "RTP",
            ("plain", TsWrapping::None) => "plain MPEG-TS",
            ("plain", TsWrapping::Rtp) => "MPEG-TS in RTP whose numbers do not advance",
            ("plain", TsWrapping::Unknown) => "MPEG-TS behind the header of another protocol",
            _ => "parity, with no media on its group",
        };
        match size {
            Some(size @ (192 | 204)) => format!("{content} ({size}-byte TS packets)"),
            _ => content.into(),
        }
    }

    /// The lines on what happened to its datagrams.
    fn path_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some((lost, percent)) = self.lost.zip(self.loss_percent) {
            let runs = self.bursts.values().sum::<u64>();
            let longest = self.bursts.keys().max();
            let bursts = longest.map_or(String::new(), |longest| {
                let mean = lost as f64 / runs as f64;
                format!(", in {runs} bursts of mean length {mean:.1}, the longest {longest}")
            });
            lines.push(format!("loss: {lost} packets ({percent:.2}%){bursts}"));
        } else if self.longest_silence_ms >= LONG_SILENCE_MS {
            let seconds = self.longest_silence_ms as f64 / 1e3;
            lines.push(format!("longest silence: {seconds:.1} s, in which loss is not measured"));
        }
        if let Some(restarts @ 1..) = self.restarts {
            lines
                .push(format!("restarts of the sender: {restarts}, which are not counted as loss"));
        }
        let left_out = "which the other figures leave out";
        if let duplicates @ 1.. = self.duplicates {
            lines.push(format!("duplicates: {duplicates}, as from a mirror port, {left_out}"));
        }
        if let resent @ 1.. = self.resent {
            lines.push(format!("resent by RIST: {resent} packets with the next SSRC, {left_out}"));
        }
        lines
    }

    /// The lines on its transport stream.
    fn stream_lines(&self) -> Vec<String> {
        let Some(quality) = self.transport_stream else {
            let is_unmeasured = self.is_media() && self.lost.is_none();
            return Vec::from_iter(
                is_unmeasured.then(|| "loss and continuity: not measured".into()),
            );
        };
        let TsQuality { continuity_errors: errors, lost_packets, .. } = quality;
        let TsQuality { sync_losses, sync_byte_errors, transport_errors, .. } = quality;
        let skipped = match (self.lost, errors) {
            (Some(0), 1..) => "though no RTP packet is missing".into(),
            // A continuity counter has four bits, and null packets have none.
            (None, 1..) => format!("skipping {lost_packets} TS packets or more"),
            _ => format!("skipping {lost_packets} TS packets"),
        };
        let mut lines = vec![format!("continuity errors: {errors}, {skipped}")];
        if sync_byte_errors > 0 {
            lines.push(format!(
                "sync losses: {sync_losses}, with {sync_byte_errors} bad sync bytes"
            ));
        }
        if transport_errors > 0 {
            lines.push(format!(
                "transport errors: {transport_errors} TS packets have the error flag"
            ));
        }
        lines
    }

    pub fn text(&self) -> String {
        let packets = self.packets;
        let rate = match self.bits_per_second / 1e6 {
            0.0 => "rate not measured".into(),
            megabits => format!("{megabits:.2} Mbit/s"),
        };
        let mut text =
            format!("{}\n  {}, {packets} packets, {rate}\n", self.title(), self.content());
        for line in self.path_lines().into_iter().chain(self.stream_lines()) {
            text += &format!("  {line}\n");
        }
        if self.is_media() {
            let fec = self.fec.as_ref().map_or("none".into(), DetectedFec::text);
            text += &format!("  FEC: {fec}\n");
        }
        if let Some(command) = &self.command {
            text += &format!("  {command}\n");
        }
        text
    }
}

fn default_latency_ms() -> u64 {
    Settings::default().latency.as_millis() as u64
}
