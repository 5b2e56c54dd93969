//! Transport streams, written from ISO/IEC 13818-1 with none of the product's code, and the damage
//! that tuners do to them.

use std::{collections::BTreeMap, ops::Range};

use crate::support::{
    MS, Nanos, Random, RngExt, SECOND, SeedableRng, Timed,
    process::{command, run},
};

pub type Ts = [u8; 188];

pub const VIDEO: u16 = 0x100;
pub const AUDIO: u16 = 0x200;
pub const PMT: u16 = 0x1000;
pub const SDT: u16 = 0x11;
pub const NULL: u16 = 0x1fff;

/// The tuners start this long after the nodes.
pub const START: Nanos = SECOND;

pub fn pid(packet: &Ts) -> u16 {
    u16::from_be_bytes([packet[1], packet[2]]) & 0x1fff
}

pub fn has_pcr(packet: &Ts) -> bool {
    packet[3] & 0x20 != 0 && packet[4] >= 7 && packet[5] & 0x10 != 0
}

pub fn is_flagged(packet: &Ts) -> bool {
    packet[1] & 0x80 != 0
}

/// A constant-rate multiplex.
#[derive(Debug, Clone)]
pub struct Multiplex {
    pub seconds: u64,
    pub packets_per_second: u64,
    /// Each has video, audio, a PMT and a PCR of its own. With none there is video but no PCR.
    pub programmes: u16,
    pub stream_id: u16,
    pub first_pcr: u64,
    /// From this packet on, the PCR is this many ticks away.
    pub pcr_jump: Option<(u64, u64)>,
    /// Whether a PCR has a packet to itself, as it has in ffmpeg's constant-rate streams.
    pub has_bare_pcrs: bool,
    pub is_scrambled: bool,
    /// Whether the video has runs of filler, and the audio is silence.
    pub is_repetitive: bool,
    pub null_share: f64,
    pub duplicate_share: f64,
    /// Two multiplexes that differ only in this differ only in the bytes of their video.
    pub picture: u64,
}

impl Default for Multiplex {
    fn default() -> Self {
        Self {
            seconds: 4,
            packets_per_second: 2000,
            programmes: 1,
            stream_id: 1,
            first_pcr: 27_000_000,
            pcr_jump: None,
            has_bare_pcrs: false,
            is_scrambled: false,
            is_repetitive: false,
            null_share: 0.1,
            duplicate_share: 0.0,
            picture: 1,
        }
    }
}

impl Multiplex {
    pub fn packets(&self) -> Vec<Ts> {
        let mut layout = Random::seed_from_u64(0);
        let mut picture = Random::seed_from_u64(self.picture);
        let mut counters: BTreeMap<u16, u8> = BTreeMap::new();
        let mut last: BTreeMap<u16, (Ts, bool)> = BTreeMap::new();
        let mut packet = |index: u64| {
            let every = |milliseconds: u64| index % (self.packets_per_second * milliseconds / 1000);
            let mut bytes = [0xff; 188];
            bytes[..4].copy_from_slice(&[0x47, 0x1f, 0xff, 0x10]);
            let programmes = u64::from(self.programmes);
            let programme = layout.random_range(0..self.programmes.max(1));
            let [id_high, id_low] = self.stream_id.to_be_bytes();
            let mut table = |pid: u16, id: u8| {
                bytes[4..17].copy_from_slice(&[
                    0, id, 0xb0, 13, id_high, id_low, 0xc1, 0, 0, 0, 1, 0xf0, 0,
                ]);
                0x4000 | pid
            };
            let id = if every(40) % 5 == 0 && every(40) / 5 < programmes {
                let jump = self.pcr_jump.filter(|jump| index >= jump.0).map_or(0, |jump| jump.1);
                let pcr = (self.first_pcr + jump + index * 27_000_000 / self.packets_per_second)
                    % (300 << 33);
                if self.has_bare_pcrs {
                    bytes[3..6].copy_from_slice(&[0x20, 183, 0x10]);
                } else {
                    picture.fill(&mut bytes[4..]);
                    bytes[3..6].copy_from_slice(&[0x30, 7, 0x10]);
                }
                bytes[6..12].copy_from_slice(
                    &((pcr / 300) << 15 | 0x7e00 | (pcr % 300)).to_be_bytes()[2..],
                );
                VIDEO + (every(40) / 5) as u16
            } else if every(100) == 1 {
                table(0, 0)
            } else if every(100) == 2 {
                table(PMT, 2)
            } else if every(500) == 3 {
                table(SDT, 0x42)
            } else if layout.random_bool(self.null_share) {
                return bytes;
            } else if layout.random_bool(0.1) {
                match self.is_repetitive {
                    true => bytes[100] = counters.get(&(AUDIO + programme)).map_or(0, |n| n % 4),
                    false => layout.fill(&mut bytes[4..]),
                }
                AUDIO + programme
            } else {
                if !self.is_repetitive || !(index / 150).is_multiple_of(3) {
                    picture.fill(&mut bytes[4..]);
                }
                VIDEO + programme
            };
            bytes[1..3].copy_from_slice(&id.to_be_bytes());
            let may_repeat =
                layout.random_bool(self.duplicate_share) && !has_pcr(&bytes) && id < PMT;
            if let Some((before, is_copy @ false)) = last.get_mut(&id).filter(|_| may_repeat)
                && before[3] & 0x10 != 0
            {
                *is_copy = true;
                return *before;
            }
            let counter = counters.entry(id & 0x1fff).or_default();
            *counter = (*counter + (bytes[3] >> 4 & 1)) % 16;
            bytes[3] |= *counter | if self.is_scrambled && id < 0x1000 { 0x80 } else { 0 };
            last.insert(id, (bytes, false));
            bytes
        };
        (0..self.seconds * self.packets_per_second).map(&mut packet).collect()
    }

    /// A tuner that loses nothing yet.
    pub fn tuner(&self) -> Tuner {
        Tuner::new(self.packets(), SECOND / self.packets_per_second)
    }
}

/// A tuner with five seconds of two programmes from ffmpeg, at a constant rate.
pub fn ffmpeg_tuner() -> Tuner {
    let sources = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=440 -f lavfi -i anoisesrc=seed=1";
    let programmes = "-map 0 -map 1 -map 0 -map 2 -program st=0:st=1 -program st=2:st=3";
    let codecs = "-c:v mpeg2video -b:v 1500k -maxrate 1500k -bufsize 500k -c:a mp2 -b:a 128k";
    let arguments =
        format!("-v error {sources} {programmes} {codecs} -t 5 -muxrate 4512000 -f mpegts -");
    let stream = run(&mut command("ffmpeg", &arguments), &[]).ok();
    Tuner::new(whole_packets(&stream), SECOND / 3000)
}

/// What one tuner makes of a stream.
#[derive(Clone)]
pub struct Tuner {
    pub sent: Vec<Ts>,
    /// What comes in the place of each packet that was sent.
    pub got: Vec<Option<Ts>>,
    pub packet_time: Nanos,
}

impl Tuner {
    pub fn new(sent: Vec<Ts>, packet_time: Nanos) -> Self {
        Self { got: sent.iter().copied().map(Some).collect(), sent, packet_time }
    }

    pub fn losing(mut self, range: Range<usize>) -> Self {
        self.got[range].fill(None);
        self
    }

    /// Loses so many packets of one PID, from an index on.
    pub fn losing_on(mut self, id: u16, from: usize, count: usize) -> Self {
        let on_pid = (from..self.sent.len()).filter(|&at| pid(&self.sent[at]) == id);
        for at in on_pid.take(count) {
            self.got[at] = None;
        }
        self
    }

    /// Gives noise with the error flag in the place of these packets.
    pub fn flagging(mut self, range: Range<usize>) -> Self {
        for at in range {
            let mut noise = [0x47; 188];
            Random::seed_from_u64(at as u64).fill(&mut noise[1..]);
            noise[1] |= 0x80;
            self.got[at] = Some(noise);
        }
        self
    }

    /// Damages about this share of a range, in bursts of up to 300 packets, 16 and 32 among them.
    pub fn with_bursts(mut self, range: Range<usize>, share: f64, seed: u64) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let mut damaged = 0;
        for turn in 0.. {
            if damaged as f64 >= share * range.len() as f64 {
                break;
            }
            let other = [1, random.random_range(2..16), random.random_range(1..=300)];
            let length = [16, 1, 32, 300].get(turn).copied().unwrap_or(other[turn % 3]);
            let start = random.random_range(range.start..range.end - length);
            let burst = start..start + length;
            self = if turn % 4 == 1 { self.flagging(burst) } else { self.losing(burst) };
            damaged += length;
        }
        self
    }

    /// How many packets it has lost or flagged, other than null packets.
    pub fn damaged(&self) -> usize {
        let pairs = self.sent.iter().zip(&self.got);
        pairs.filter(|&(sent, got)| pid(sent) != NULL && got.as_ref() != Some(sent)).count()
    }

    pub fn received(&self) -> Vec<Ts> {
        self.got.iter().flatten().copied().collect()
    }

    /// Its output, cut at this length wherever that falls.
    pub fn cut(&self, length: usize) -> Timed {
        let times: Vec<usize> = (0..self.got.len()).filter(|&at| self.got[at].is_some()).collect();
        let bytes = self.received().concat();
        let mut end = 0;
        let timed = |datagram: &[u8]| {
            end += datagram.len();
            (START + times[(end - 1) / 188] as Nanos * self.packet_time, datagram.to_vec())
        };
        bytes.chunks(length).map(timed).collect()
    }

    /// Its output in datagrams of seven packets, or of fewer before a pause.
    pub fn datagrams(&self) -> Timed {
        let mut datagrams: Timed = Vec::new();
        for (got, at) in self.got.iter().zip(0..) {
            let Some(packet) = got else { continue };
            let time = START + at * self.packet_time;
            match datagrams.last_mut() {
                Some((last, bytes)) if bytes.len() < 7 * 188 && time < *last + 50 * MS => {
                    bytes.extend(packet);
                    *last = time;
                }
                _ => datagrams.push((time, packet.to_vec())),
            }
        }
        datagrams
    }

    /// Checks a node's output: on each PID it has only packets that were sent, in their order, and
    /// all that were received. Gives how many are missing, other than null packets.
    pub fn judge(&self, output: &[Ts]) -> usize {
        let sent = by_pid(&self.sent);
        let output = by_pid(output);
        for (id, packets) in &output {
            let stray = first_stray(packets, sent.get(id).map_or(&[], Vec::as_slice));
            assert_eq!(stray, None, "a wrong or misplaced packet on PID {id:#x}");
        }
        for (id, packets) in by_pid(&self.received()) {
            let stray = first_stray(&packets, output.get(&id).map_or(&[], Vec::as_slice));
            assert_eq!(stray, None, "a received packet on PID {id:#x} has not left");
        }
        let count = |pids: &BTreeMap<u16, Vec<Ts>>| pids.values().map(Vec::len).sum::<usize>();
        count(&sent) - count(&output)
    }
}

fn by_pid(packets: &[Ts]) -> BTreeMap<u16, Vec<Ts>> {
    let mut pids: BTreeMap<u16, Vec<Ts>> = BTreeMap::new();
    for packet in packets.iter().filter(|packet| !is_flagged(packet) && pid(packet) != NULL) {
        pids.entry(pid(packet)).or_default().push(*packet);
    }
    pids
}

/// The first packet of `part` that is not in `whole`, or not in the same order.
fn first_stray(part: &[Ts], whole: &[Ts]) -> Option<usize> {
    let mut rest = whole.iter();
    part.iter().position(|packet| !rest.any(|sent| sent == packet))
}

/// Puts an RTP header before each datagram.
pub fn in_rtp(datagrams: Timed) -> Timed {
    let wrap = |((time, body), number): ((Nanos, Vec<u8>), u32)| {
        let timestamp = (time * 9 / 100_000) as u32;
        let words = [0x8021 << 16 | number & 0xffff, timestamp, 0x1234_5678].map(u32::to_be_bytes);
        (time, [words.as_flattened(), &body].concat())
    };
    datagrams.into_iter().zip(65_000..).map(wrap).collect()
}

pub fn whole_packets(bytes: &[u8]) -> Vec<Ts> {
    let (packets, rest) = bytes.as_chunks();
    assert!(rest.is_empty());
    packets.to_vec()
}
