//! Promise 2: on a path that loses nothing, what leaves is what came, in the order it came.
//!
//! `FECWIRE_LOSSLESS_SEEDS=100000` is the long mode, and `FECWIRE_LOSSLESS_SEED` the first seed.

use std::time::Duration;

use fecwire::{flow::Job, stage::StageConfig};
use fecwire_codec::{Output, Repair};
use rand::Rng;

use crate::support::{
    MS, Nanos, Random, RngExt, SeedableRng, TRACE, Timed, US,
    frames::Shape,
    scenario::{code, through},
    stream::START,
};

const OUTPUTS: [Output; 3] = [Output::Ordered, Output::Paced, Output::Immediate];

fn settings(job: Job) -> StageConfig {
    StageConfig::new(job, &["239.1.1.1:5000".parse().unwrap()])
}

/// Makes the payloads of many kinds of sender.
struct Senders(Random);

impl Senders {
    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.fill_bytes(&mut bytes);
        bytes
    }

    /// A transport stream with runs of null packets, cut anywhere. Its other packets may be full of
    /// bytes that look like RTP headers, and it may be flushed after each picture.
    fn transport_stream(&mut self, count: usize) -> Vec<Vec<u8>> {
        let size = self.one_of(&[188, 188, 192, 204]);
        let cut = self.one_of(&[size, size, 2 * size, 100, 500, 1472]);
        let fill = self.one_of(&[None, None, Some(0x80), Some(0x47)]);
        let flushes = self.0.random_bool(0.5);
        let most_nulls = self.one_of(&[0, 3, 200]);
        let mut datagrams = Vec::new();
        let mut bytes = Vec::new();
        while datagrams.len() < count {
            let packets = self.0.random_range(1..30);
            for at in 0..packets + self.0.random_range(0..=most_nulls) {
                let mut packet = match (at < packets, fill) {
                    (false, _) => [&[0x47, 0x1f, 0xff, 0x10][..], &vec![0xff; size - 4]].concat(),
                    (true, Some(byte)) => vec![byte; size],
                    (true, None) => self.noise(size),
                };
                packet[0] = 0x47;
                packet.rotate_right(if size == 192 { 4 } else { 0 });
                bytes.extend(packet);
            }
            let end = if flushes { bytes.len() } else { bytes.len() / cut * cut };
            datagrams.extend(bytes[..end].chunks(cut).map(<[u8]>::to_vec));
            bytes.drain(..end);
        }
        datagrams.truncate(count);
        datagrams
    }

    /// Any bytes. Some of them start like RTP, RTCP or MPEG-TS.
    fn anything(&mut self, count: usize) -> Vec<Vec<u8>> {
        let start = self.one_of(&[&[][..], &[], &[0x47], &[0x80], &[0x80, 33], &[0x80, 200, 0, 2]]);
        let longest = self.one_of(&[0, 8, 20, 300]);
        let mut payload = |_| {
            let len = self.0.random_range(0..=longest).max(longest.min(8));
            [start, &self.noise(len)].concat()
        };
        (0..count).map(&mut payload).collect()
    }

    /// RTP headers before any bodies. The numbers advance, stay, fall, leap or are random.
    fn rtp(&mut self, count: usize) -> Vec<Vec<u8>> {
        let step = self.one_of(&[1, 1, 1, 1, 1, 2, 0, 0, u16::MAX, 100, 5000].map(Some));
        let step = step.filter(|_| self.0.random_ratio(9, 10));
        let per_ssrc = self.one_of(&[usize::MAX, usize::MAX, usize::MAX, 1, 3, 40]);
        let first_ssrc: u32 = self.0.random();
        let mut sequence: u16 = self.0.random();
        let bodies = match self.0.random_range(0..3) {
            0 => self.transport_stream(count),
            1 => self.anything(count),
            _ => vec![Vec::new(); count],
        };
        let packet = |(at, body): (usize, Vec<u8>)| {
            sequence = sequence.wrapping_add(step.unwrap_or_else(|| self.0.random()));
            let ssrc = first_ssrc.wrapping_add((at / per_ssrc) as u32);
            let body = &body[..body.len().min(1400)];
            [&[0x80, 33][..], &sequence.to_be_bytes(), &[0; 4], &ssrc.to_be_bytes(), body].concat()
        };
        bodies.into_iter().enumerate().map(packet).collect()
    }

    fn payloads(&mut self) -> Vec<Vec<u8>> {
        let count = self.one_of(&[1, 5, 60, 400]);
        match self.0.random_range(0..8) {
            0..3 => self.transport_stream(count),
            3..6 => self.rtp(count),
            6 => self.anything(count),
            // A test pattern, which repeats itself.
            _ => {
                let period = self.one_of(&[1, 2, 7, 50]);
                self.transport_stream(period).into_iter().cycle().take(count).collect()
            }
        }
    }

    /// Up to three senders that take turns on one group, from one address or from two. Each packet
    /// has its own IPv4 identification if they `count` those.
    fn frames(&mut self, count: bool) -> Timed {
        let other = Shape { source: "10.77.0.2".parse().unwrap(), ..Shape::default() };
        let shapes = [Shape::default(), other];
        let mut senders = Vec::new();
        for _ in 0..self.one_of(&[1, 1, 2, 2, 3]) {
            senders.push((self.one_of(&[0, 0, 1]), self.payloads().into_iter()));
        }
        let longest_turn = self.one_of(&[1, 10, 100, 1000]);
        let interval = self.one_of(&[20 * US, MS, MS, 9 * MS, 250 * MS]);
        let mut frames = Timed::new();
        let mut time = START;
        while !senders.is_empty() {
            let at = self.0.random_range(0..senders.len());
            let (shape, payloads) = &mut senders[at];
            for payload in payloads.by_ref().take(self.0.random_range(1..=longest_turn)) {
                time += self.0.random_range(US..2 * interval);
                let id = if count { frames.len() as u16 } else { 0 };
                frames.push((time, shapes[*shape].frame(id, &payload)));
            }
            if payloads.len() == 0 {
                senders.remove(at);
            }
            if longest_turn > 10 {
                time += self.one_of(&[0, 0, 50, 700, 5000]) * MS;
            }
        }
        frames
    }

    /// The frames as they leave an encoder, which may start late or be absent.
    fn encoded(&mut self, frames: &Timed) -> Timed {
        let (k, n) = self.one_of(&[(1, 2), (3, 8), (10, 14), (40, 54), (40, 54), (212, 255)]);
        let protection = code(k, n).depth(self.one_of(&[1, 1, 2, 5])).unwrap();
        let start = self.one_of(&[0, 0, 0, frames.len() / 2, frames.len()]);
        if *TRACE {
            eprintln!("{protection:?} from {start}");
        }
        let (coded, _) = through(&settings(Job::Encode(protection)), &frames[start..].to_vec());
        [&frames[..start], &coded].concat()
    }
}

/// What differs between the frames that were sent and those that came out, if anything.
fn difference(sent: &Timed, out: &Timed, latency: Nanos) -> Option<String> {
    let shape = Shape::default();
    let same = |a: &[u8], b: &[u8]| a[26..30] == b[26..30] && shape.payload(a) == shape.payload(b);
    for (at, ((came, frame), (left, own))) in sent.iter().zip(out).enumerate() {
        if !same(frame, own) {
            return Some(format!(
                "datagram {at} differs, and {} of {} left",
                out.len(),
                sent.len()
            ));
        } else if *left > came + latency {
            return Some(format!("datagram {at} was held for {} ns", left - came));
        }
    }
    (sent.len() != out.len()).then(|| format!("{} of {} left", out.len(), sent.len()))
}

fn trace(way: &str, frames: &Timed) {
    for (time, frame) in frames {
        let payload = Shape::default().payload(frame);
        let id = u16::from_be_bytes([frame[18], frame[19]]);
        let start = &payload[..payload.len().min(if frame[37] == 0x88 { 12 } else { 32 })];
        let hex: String = start.iter().map(|byte| format!("{byte:02x}")).collect();
        eprintln!("{:>12} {way} .{} #{id} {} {hex}", time - START, frame[29], payload.len());
    }
}

fn faults(seed: u64) -> Vec<String> {
    let mut senders = Senders(Random::seed_from_u64(seed));
    let sent = senders.frames(!seed.is_multiple_of(3));
    let coded = senders.encoded(&sent);
    let latency = senders.one_of(&[0, 5, 50, 500, 500, 500, 3000]) * MS;
    let fault = |output| {
        let repair = Repair::default().latency(Duration::from_nanos(latency)).output(output);
        let (out, snapshot) = through(&settings(Job::Decode(repair)), &coded);
        assert_eq!(snapshot.memory, 0, "seed {seed}: an idle decoder holds memory");
        let difference = difference(&sent, &out, latency)?;
        if *TRACE {
            trace("in", &coded);
            trace(&format!("out {output:?}"), &out);
        }
        Some(format!("seed {seed}, {output:?}, {} ms: {difference}", latency / MS))
    };
    OUTPUTS.into_iter().filter_map(fault).collect()
}

#[test]
fn any_payloads_leave_as_they_came() {
    let setting = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = setting("FECWIRE_LOSSLESS_SEED").unwrap_or(0);
    let seeds = first..first + setting("FECWIRE_LOSSLESS_SEEDS").unwrap_or(1500);
    // Each of these once broke the promise, in the long mode.
    let rare = [1543, 2200, 3730, 3939, 4297, 5845, 6172, 6321, 6970, 7130, 7860];
    let faults: Vec<String> = seeds.chain(rare).flat_map(faults).collect();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}
