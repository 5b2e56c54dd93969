//! One stream's passage through the decoder, judged by promises 1 to 3.

use fecwire_codec::Output;

use super::{
    MS, Nanos, SECOND, TRACE,
    blocks::Blocks,
    path::Path,
    scenario::Scenario,
    stream::{Role, START, Stream},
};

#[derive(Debug, Default)]
pub struct Record {
    /// By packet: when it first reached the decoder, and when it first left.
    pub arrived: Vec<Option<Nanos>>,
    pub left: Vec<Option<Nanos>>,
    pub missing: usize,
    /// Those of them that the decoder must know of, from a gap in the numbers or from a list.
    pub known_missing: usize,
    /// Where the decoder fell short of an ideal one: a repair missed, a copy, a packet out of order.
    pub flaws: Vec<String>,
    /// By packet: how many copies came, and how many left.
    copies: Vec<(u32, u32)>,
    /// By packet: when its last copy came.
    last_copy: Vec<Nanos>,
    /// Packets as they left. `None` is a null packet.
    order: Vec<Option<usize>>,
    null_departures: Vec<Nanos>,
}

fn is_disturbed(path: &Path) -> bool {
    path.reorder.0 > 0.0 || path.duplicate > 0.0 || path.parity_lead > 0
}

impl Record {
    pub fn new(stream: &Stream) -> Self {
        let count = stream.packets.len();
        Self {
            arrived: vec![None; count],
            left: vec![None; count],
            copies: vec![(0, 0); count],
            last_copy: vec![0; count],
            ..Self::default()
        }
    }

    pub fn arrive(&mut self, index: usize, time: Nanos) {
        self.arrived[index].get_or_insert(time);
        self.copies[index].0 += 1;
        self.last_copy[index] = time;
    }

    /// Promise 1: whatever leaves was sent, and has its own headers and valid checksums.
    pub fn depart(&mut self, stream: &Stream, time: Nanos, frame: &[u8]) {
        let (shape, payload) = (&stream.shape, stream.shape.payload(frame));
        assert_eq!(shape.port(frame), shape.destination.port(), "parity came out");
        let index = Some(Stream::index_of(payload)).filter(|&index| index < stream.packets.len());
        let model =
            index.or_else(|| stream.packets.iter().position(|packet| packet.role == Role::Null));
        let model = model.expect("a packet came out that was never sent");
        if *TRACE {
            eprintln!("{:>12} {} out {}", time - START, shape.destination, stream.describe(model));
        }
        if frame != stream.packets[model].frame {
            assert!(payload == stream.payload(model), "packet {model} is wrong");
            assert!(
                shape.is_valid(frame, shape.destination.port()),
                "packet {model} has wrong headers"
            );
        }
        self.order.push(index);
        match index {
            Some(index) => {
                self.left[index].get_or_insert(time);
                self.copies[index].1 += 1;
            }
            None => self.null_departures.push(time),
        }
    }

    pub fn judge(&mut self, stream: &Stream, blocks: &Blocks, scenario: &Scenario) {
        let arrived: Vec<bool> = self.arrived.iter().map(Option::is_some).collect();
        let mut due = blocks.recoverable(&arrived);
        // A decoder that joins a stream cannot know whether earlier packets went round it.
        let (mut sent, mut last_seen) = (vec![0; due.len()], None);
        stream.schedule.iter().rev().for_each(|&(time, index)| sent[index] = time);
        for (index, packet) in stream.packets.iter().enumerate() {
            if arrived[index] && packet.role != Role::Control && packet.role != Role::Aside {
                last_seen = Some((packet.life, sent[index]));
            }
            let starts = scenario
                .encoders
                .iter()
                .map(|encoder| encoder.0)
                .chain([scenario.decoder_starts + 20 * MS]);
            let start =
                starts.map(|time| START + time).filter(|&time| time <= sent[index] + 20 * MS).max();
            let joined = |(life, time)| {
                life == packet.life && sent[index] < time + 2 * SECOND && Some(time) >= start
            };
            let in_sight =
                sent[index] >= START + scenario.decoder_starts && last_seen.is_some_and(joined);
            due[index] &= arrived[index] || packet.role != Role::Aside && in_sight;
        }
        let name = stream.shape.destination;
        let all_listed = self.all_listed(blocks, scenario);
        let mut null_arrivals = Vec::new();
        for (index, packet) in stream.packets.iter().enumerate() {
            let (came, went) = self.copies[index];
            if packet.role == Role::Null {
                if came > 0 {
                    null_arrivals.push(self.last_copy[index]);
                }
                continue;
            }
            self.missing += usize::from(went == 0);
            // Promise 2.
            assert!(came == 0 || went > 0, "{name}: packet {index} arrived and was dropped");
            // Promise 3. Copies of plain media are interchangeable.
            let since = self.arrived[index]
                .map(|first| if stream.plain { self.last_copy[index] } else { first });
            let held =
                since.zip(self.left[index]).map_or(0, |(since, left)| left.saturating_sub(since));
            assert!(held <= scenario.latency, "{name}: packet {index} was held for {held} ns");
            // Only a list can tell a copy of plain media from a twin.
            let copies_pass = packet.role == Role::Control || stream.plain && !all_listed;
            if went > if copies_pass { came.max(1) } else { 1 } {
                self.flaws.push(format!("{name}: packet {index} came out {went} times"));
            } else if due[index] && went == 0 {
                self.flaws.push(format!("{name}: packet {index} was not repaired"));
            }
        }
        let nulls = stream.packets.iter().filter(|packet| packet.role == Role::Null).count();
        self.missing += nulls.saturating_sub(self.null_departures.len());
        assert!(
            self.null_departures.len() >= null_arrivals.len(),
            "{name}: null packets were dropped"
        );
        self.judge_null_delay(null_arrivals, stream, scenario);
        self.known_missing = self.count_known_missing(stream, blocks);
        if scenario.output != Output::Immediate {
            self.flaws.extend(self.disorder(stream, &due, all_listed, scenario));
        }
    }

    /// Promise 3 for null packets. They are interchangeable, so the first to leave is set against
    /// the first to arrive, and so on.
    ///
    /// The decoder falls short of this when it drops one as a copy and sends a later one in its
    /// place. That takes paced output, or a path that copies or reorders.
    fn judge_null_delay(&mut self, mut arrivals: Vec<Nanos>, stream: &Stream, scenario: &Scenario) {
        arrivals.sort_unstable();
        let pairs = arrivals.iter().zip(&self.null_departures);
        let held = pairs.map(|(came, left)| left.saturating_sub(*came)).max().unwrap_or(0);
        let is_paced = scenario.output == Output::Paced;
        let known_excess = if is_paced && scenario.path.duplicate > 0.0 { 4 * MS } else { 0 };
        if held > scenario.latency + known_excess {
            let flaw =
                format!("{}: a null packet was held for {held} ns", stream.shape.destination);
            assert!(is_paced || is_disturbed(&scenario.path), "{flaw}");
            self.flaws.push(flaw);
        }
    }

    /// Missing packets that lie after one that arrived, and before another that arrived or is in a
    /// list, with no restart of the sender in between. Plain media counts only if it is in a list.
    fn count_known_missing(&self, stream: &Stream, blocks: &Blocks) -> usize {
        let mut is_shown: Vec<bool> =
            self.arrived.iter().map(|arrived| arrived.is_some() && !stream.plain).collect();
        let listed = blocks.list.iter().filter(|b| b.arrived.iter().any(|part| !part.is_empty()));
        listed.flat_map(|block| &block.members).for_each(|&index| is_shown[index] = true);
        let indexes: Vec<usize> = (0..stream.packets.len()).collect();
        let lives = indexes.chunk_by(|&a, &b| stream.packets[a].life == stream.packets[b].life);
        let in_life = |life: &[usize]| {
            let first =
                life.iter().find(|&&index| self.arrived[index].is_some() && is_shown[index])?;
            let last = life.iter().rfind(|&&index| is_shown[index])?;
            let is_missing = |&index: &usize| {
                self.left[index].is_none() && stream.packets[index].role == Role::Main
            };
            Some((*first..=*last).filter(is_missing).count())
        };
        lives.filter_map(in_life).sum()
    }

    /// Whether every packet is in a block of which parity arrived.
    fn all_listed(&self, blocks: &Blocks, scenario: &Scenario) -> bool {
        let listed =
            blocks.list.iter().filter(|block| block.arrived.iter().any(|part| !part.is_empty()));
        scenario.output != Output::Immediate
            && listed.map(|block| block.members.len()).sum::<usize>() >= self.left.len()
    }

    fn disorder(
        &self,
        stream: &Stream,
        due: &[bool],
        all_listed: bool,
        scenario: &Scenario,
    ) -> Option<String> {
        if stream.plain && is_disturbed(&scenario.path) && !all_listed {
            return None;
        }
        let name = stream.shape.destination;
        let role = |index: usize| stream.packets[index].role;
        let (mut next, mut nulls) = (0, 0);
        for departure in self.order.iter().copied().chain([Some(usize::MAX)]) {
            let Some(index) = departure else {
                nulls += 1;
                continue;
            };
            if index != usize::MAX && role(index) != Role::Main {
                continue;
            }
            if index < next {
                return Some(format!("{name}: packet {index} came out after {}", next - 1));
            }
            let between = (next..index.min(due.len())).filter(|&i| role(i) == Role::Null);
            let (least, most) = (between.clone().filter(|&i| due[i]).count(), between.count());
            if all_listed && !(least..=most).contains(&nulls) {
                return Some(format!(
                    "{name}: {nulls} null packets before {index}, not {least} to {most}"
                ));
            }
            (next, nulls) = (index.saturating_add(1), 0);
        }
        None
    }
}
