//! Streams, an encoder, a path and a decoder, run on virtual time and judged by the promises.

use std::time::Duration;

use fecwire::{
    driver::sim::Wire,
    flow::{FlowSelector, Job},
    frame::Link,
    stage::StageConfig,
    stats::Snapshot,
};
use fecwire_codec::{Output, Protection, Repair};

use super::{
    MS, Nanos, Random, SeedableRng, TRACE, Timed,
    blocks::Blocks,
    frames::Shape,
    path::{Cargo, Parcel, Path},
    stream::{START, Stream},
    verdict::Record,
};

pub fn code(k: usize, n: usize) -> Protection {
    Protection::new(k, n).unwrap()
}

/// Runs frames through one stage.
pub fn through(settings: &StageConfig, frames: &Timed) -> (Timed, Snapshot) {
    let (mut wire, mut out) = (Wire::new(Link::Ethernet, [settings]), Vec::new());
    let sink = &mut |time, frame: &[u8]| out.push((time, frame.to_vec()));
    frames.iter().for_each(|(time, frame)| wire.push(*time, frame, sink));
    wire.run_out(sink);
    (out, wire.snapshot(0))
}

#[derive(Debug, Clone)]
pub struct Scenario {
    pub streams: Vec<Stream>,
    /// From each of these times on, a fresh encoder with this code, or none.
    pub encoders: Vec<(Nanos, Option<Protection>)>,
    pub mtu: usize,
    pub path: Path,
    pub latency: Nanos,
    pub output: Output,
    /// Frames before this time go round the decoder.
    pub decoder_starts: Nanos,
    /// Whether all that can be recovered must come out, once and in order. Promises 1 to 4 must
    /// hold in any case.
    pub exact: bool,
    pub seed: u64,
}

pub struct Outcome {
    pub decoder: Snapshot,
    /// Each stream's packets: when they reached the decoder, and when they left it.
    pub records: Vec<Record>,
    pub parity: Vec<Parcel>,
}

impl Outcome {
    /// Packets that did not come out.
    pub fn missing(&self) -> usize {
        self.records.iter().map(|record| record.missing).sum()
    }

    /// How long each packet of the first stream stayed, of those that arrived.
    pub fn holds(&self) -> impl Iterator<Item = Nanos> {
        let Record { arrived, left, .. } = &self.records[0];
        arrived
            .iter()
            .zip(left)
            .filter_map(|(arrived, left)| Some((*left)?.saturating_sub((*arrived)?)))
    }
}

impl Scenario {
    pub fn new(streams: impl IntoIterator<Item = Stream>, path: Path) -> Self {
        Self {
            streams: streams.into_iter().collect(),
            encoders: vec![(0, Some(code(20, 32)))],
            mtu: 1500,
            path,
            latency: 500 * MS,
            output: Output::Ordered,
            decoder_starts: 0,
            exact: true,
            seed: 1,
        }
    }

    pub fn coded(self, protection: Protection) -> Self {
        Self { encoders: vec![(0, Some(protection))], ..self }
    }

    /// Checks all three outputs: nothing may be missing. Gives the outcome of ordered output.
    pub fn repairs_all(self) -> Outcome {
        let [_, _, ordered] = [Output::Immediate, Output::Paced, Output::Ordered].map(|output| {
            let outcome = Self { output, ..self.clone() }.run();
            assert_eq!((outcome.missing(), outcome.decoder.totals().lost), (0, 0), "{output:?}");
            outcome
        });
        ordered
    }

    fn settings(&self, job: Job) -> StageConfig {
        let flow = |stream: &Stream| stream.shape.destination.to_string().parse().unwrap();
        let flows: Vec<FlowSelector> = self.streams.iter().map(flow).collect();
        StageConfig { mtu: self.mtu, ..StageConfig::new(job, &flows) }
    }

    fn stream_of(&self, frame: &[u8]) -> usize {
        let owns = |stream: &Stream| stream.shape.owns(frame, &stream.packets[0].frame);
        self.streams.iter().position(owns).expect("a frame has the headers of one of the streams")
    }

    /// Checks that media leaves the encoder at once and untouched, and that parity is well formed.
    fn encode(&self, blocks: &mut [Blocks]) -> Vec<Parcel> {
        let each = self.streams.iter().enumerate();
        let mut sends: Vec<_> = each
            .flat_map(|(s, stream)| stream.schedule.iter().map(move |&(t, i)| (t, s, i)))
            .collect();
        sends.sort_by_key(|send| send.0);
        let mut out = Vec::new();
        for (at, &(from, protection)) in self.encoders.iter().enumerate() {
            let until = self.encoders.get(at + 1).map_or(Nanos::MAX, |next| START + next.0);
            let sends = || sends.iter().filter(|send| (START + from..until).contains(&send.0));
            let settings = protection.map(|protection| self.settings(Job::Encode(protection)));
            let (mut wire, mut expected) = (Wire::new(Link::Ethernet, &settings), sends());
            let sink = &mut |time, frame: &[u8]| {
                let stream = self.stream_of(frame);
                let (source, shape) = (&self.streams[stream], &self.streams[stream].shape);
                let cargo = if shape.port(frame) == shape.destination.port() {
                    let &(sent, _, index) = expected.next().unwrap();
                    assert!(
                        sent == time && frame == source.packets[index].frame,
                        "media was changed or held"
                    );
                    Cargo::Media(index)
                } else {
                    assert!(frame.len() <= self.mtu + 14, "parity of {} bytes", frame.len());
                    let (block, part, index) =
                        blocks[stream].identify(source, shape.payload(frame));
                    assert!(index > 1 || shape.is_valid(frame, shape.destination.port() + 6));
                    Cargo::Parity(block, part, index)
                };
                out.push(Parcel { time, stream, cargo, frame: frame.to_vec() });
            };
            sends()
                .for_each(|&(time, s, i)| wire.push(time, &self.streams[s].packets[i].frame, sink));
            if until == Nanos::MAX {
                wire.run_out(sink)
            } else {
                wire.finish(until, sink)
            }
            assert!(expected.next().is_none(), "the encoder dropped media");
            if settings.is_some() {
                let (snapshot, sent) = (wire.snapshot(0), sends().count() as u64);
                let (totals, passed) = (snapshot.totals(), snapshot.meters.passed);
                assert_eq!(
                    totals.received + totals.duplicates + totals.not_media + passed.not_media,
                    sent
                );
                assert_eq!((totals.unprotected, snapshot.memory), (0, 0));
            }
            for (blocks, stream) in blocks.iter_mut().zip(&self.streams) {
                blocks.skip_to(stream.schedule.partition_point(|send| send.0 < until));
            }
        }
        out.sort_by_key(|parcel| parcel.time);
        out
    }

    pub fn run(&self) -> Outcome {
        let mut blocks: Vec<Blocks> = self.streams.iter().map(Blocks::of).collect();
        let shapes: Vec<&Shape> = self.streams.iter().map(|stream| &stream.shape).collect();
        let encoded = self.encode(&mut blocks);
        let parity = encoded
            .iter()
            .filter(|p| matches!(p.cargo, Cargo::Parity(..)))
            .take(100)
            .cloned()
            .collect();
        let mut arrivals = self.path.carry(encoded, &shapes, &mut Random::seed_from_u64(self.seed));
        arrivals.retain(|parcel| parcel.time >= START + self.decoder_starts);

        let repair =
            Repair::default().latency(Duration::from_nanos(self.latency)).output(self.output);
        let mut wire = Wire::new(Link::Ethernet, [&self.settings(Job::Decode(repair))]);
        let mut records: Vec<Record> = self.streams.iter().map(Record::new).collect();
        let mut departures = 0;
        let sink = &mut |time, frame: &[u8]| {
            let stream = self.stream_of(frame);
            records[stream].depart(&self.streams[stream], time, frame);
            departures += 1;
        };
        arrivals.iter().for_each(|parcel| wire.push(parcel.time, &parcel.frame, sink));
        wire.run_out(sink);

        for Parcel { time, stream, cargo, .. } in &arrivals {
            match *cargo {
                Cargo::Media(index) => records[*stream].arrive(index, *time),
                Cargo::Parity(block, part, index) => {
                    let indexes = &mut blocks[*stream].list[block].arrived[part];
                    indexes.extend(Some(index).filter(|index| !indexes.contains(index)));
                }
                Cargo::Junk => {}
            }
            if *TRACE {
                let what = match *cargo {
                    Cargo::Media(index) => self.streams[*stream].describe(index),
                    Cargo::Parity(block, _, index) => {
                        let members = &blocks[*stream].list[block].members;
                        let (first, last) =
                            (members.first().unwrap_or(&0), members.last().unwrap_or(&0));
                        format!("parity {index} for {} of {first}..={last}", members.len())
                    }
                    Cargo::Junk => "junk".into(),
                };
                eprintln!("{:>12} {} in  {what}", time - START, shapes[*stream].destination);
            }
        }
        for ((record, stream), blocks) in records.iter_mut().zip(&self.streams).zip(&blocks) {
            assert!(
                !self.exact || blocks.untraced == 0,
                "a block lists packets that were not sent"
            );
            record.judge(stream, blocks, self);
            assert!(!self.exact || record.flaws.is_empty(), "{}", record.flaws[0]);
        }
        let decoder = wire.snapshot(0);
        self.audit(&decoder, arrivals.len() as u64, departures, &records);
        Outcome { decoder, records, parity }
    }

    /// Promise 4: the counters account for every frame that went in, and every one that came out.
    fn audit(&self, decoder: &Snapshot, arrivals: u64, departures: u64, records: &[Record]) {
        let (totals, sum) = (decoder.totals(), |counts: &mut dyn Iterator<Item = (&str, u64)>| {
            counts.map(|c| c.1).sum::<u64>()
        });
        let through = totals.received + totals.not_media + sum(&mut decoder.meters.passed.named());
        let ended = totals.duplicates + totals.parity + sum(&mut decoder.meters.dropped.named());
        assert_eq!(
            (through + ended, through + totals.repaired),
            (arrivals, departures),
            "{totals:?}"
        );
        assert_eq!(decoder.memory, 0, "an idle decoder holds memory");
        // Promise 3 by the decoder's own measure, which has the time of each null packet too.
        let in_box = decoder.meters.time_in_box.histogram();
        assert!(
            in_box.lowest_equivalent(in_box.max()) <= self.latency,
            "held for {} ns",
            in_box.max()
        );
        if self.exact && self.decoder_starts == 0 && !self.streams.iter().any(Stream::has_gaps) {
            let missing: usize = records.iter().map(|record| record.missing).sum();
            let known: usize = records.iter().map(|record| record.known_missing).sum();
            assert!(
                (known..=missing).contains(&(totals.lost as usize)),
                "{known} to {missing} are missing: {totals:?}"
            );
        }
    }
}
