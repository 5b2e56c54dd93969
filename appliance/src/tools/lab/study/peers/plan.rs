//! Which scenarios each of the paper's figures has, and what came of them.

use anyhow::Result;

use super::{audience::PeerScenario, tally::Outcome};
use crate::{
    Nanos, SECOND,
    repair::AnswerMode::{self, Central, Distributed, Unicast},
    tools::lab::study::each,
};

pub const PEER_MODES: [AnswerMode; 2] = [Central, Distributed];

/// The paper's ways to ask: L, and whether the repairs are coded.
pub const UNCODED: [(f64, bool); 3] = [(1.0, false), (2.0, false), (3.0, false)];
pub const CODED: (f64, bool) = (1.5, true);

const AUDIENCES: [usize; 5] = [10, 30, 100, 300, 1000];
const LINK_RATES: [f64; 4] = [0.1, 0.5, 1.0, 3.0];
const SERVER_RATES: [f64; 4] = [0.5e6, 1e6, 2e6, 4e6];

/// The viewers in Figures 7 to 9, and in the closer look at redundancy.
const USUAL_AUDIENCE: usize = 100;
const LARGER_AUDIENCE: usize = 300;

pub fn mode_name(mode: AnswerMode) -> &'static str {
    match mode {
        Central => "PAR-CT",
        Distributed => "PAR-DT",
        _ => "SAR",
    }
}

pub fn asking_name(scenario: &PeerScenario) -> String {
    format!("{} L = {}", if scenario.is_coded { "coded" } else { "uncoded" }, scenario.redundancy)
}

/// One line of a figure.
pub type PeerSeries = Vec<PeerScenario>;

pub struct PeerResults {
    pub seconds: u32,
    /// Figure 6, and its largest audience with fecwire's own defaults and wider lines.
    pub audience: Vec<PeerSeries>,
    pub defaults: PeerSeries,
    /// Figures 7, 8 and 9.
    pub uplink: Vec<PeerSeries>,
    pub downlink: Vec<PeerSeries>,
    pub server_rate: Vec<PeerSeries>,
    /// For each mode, every way to ask, with more viewers and no limit on the server.
    pub redundancy: Vec<PeerSeries>,
    outcomes: Vec<(PeerScenario, Outcome)>,
}

impl PeerResults {
    fn plan(seconds: u32, most: usize) -> Self {
        let table_1 = PeerScenario {
            viewers: most.min(USUAL_AUDIENCE),
            mode: Unicast,
            redundancy: 1.0,
            is_coded: true,
            falls_back: true,
            has_departures: false,
            uplink: 1.0,
            downlink: 1.0,
            server_rate: None,
        };
        let modes = [Unicast, Central, Distributed];
        let audiences = AUDIENCES.into_iter().filter(|&viewers| viewers < most).chain([most]);
        let by_audience = |mode| {
            audiences.clone().map(|viewers| PeerScenario { viewers, mode, ..table_1 }).collect()
        };
        let with_defaults = |mode| PeerScenario {
            viewers: most,
            mode,
            redundancy: CODED.0,
            uplink: 3.0,
            downlink: 3.0,
            ..table_1
        };
        let departing = |mode, (redundancy, is_coded)| PeerScenario {
            mode,
            redundancy,
            is_coded,
            falls_back: false,
            has_departures: true,
            ..table_1
        };
        let all_ways = [&UNCODED[..], &[CODED]].concat();
        let figure =
            |ways: &[(f64, bool)], values: [f64; 4], set: fn(PeerScenario, f64) -> PeerScenario| {
                let lines = PEER_MODES
                    .iter()
                    .flat_map(|&mode| ways.iter().map(move |&way| departing(mode, way)));
                lines.map(|line| values.map(|value| set(line, value)).to_vec()).collect()
            };
        let viewers = most.min(LARGER_AUDIENCE);
        let closer = |mode| {
            all_ways.iter().map(|&way| PeerScenario { viewers, ..departing(mode, way) }).collect()
        };
        Self {
            seconds,
            audience: modes.map(by_audience).to_vec(),
            defaults: modes.map(with_defaults).to_vec(),
            uplink: figure(&UNCODED, LINK_RATES, |line, uplink| PeerScenario { uplink, ..line }),
            downlink: figure(&UNCODED, LINK_RATES, |line, downlink| PeerScenario {
                downlink,
                ..line
            }),
            server_rate: figure(&all_ways, SERVER_RATES, |line, rate| PeerScenario {
                server_rate: Some(rate),
                ..line
            }),
            redundancy: PEER_MODES.map(closer).to_vec(),
            outcomes: Vec::new(),
        }
    }

    /// Measures each scenario for so many seconds, with at most this many viewers.
    pub fn measure(seconds: u32, most: usize) -> Result<Self> {
        let mut results = Self::plan(seconds, most);
        let Self {
            audience, defaults, uplink, downlink, server_rate, redundancy, outcomes, ..
        } = &mut results;
        let figures = [audience, uplink, downlink, server_rate, redundancy];
        for &scenario in figures.into_iter().flatten().flatten().map(|own| &*own).chain(&*defaults)
        {
            if outcomes.iter().all(|(known, _)| *known != scenario) {
                outcomes.push((scenario, Outcome::default()));
            }
        }
        let parts = |index: usize| (0..outcomes[index].0.parts()).map(move |part| (index, part));
        let jobs: Vec<(usize, usize)> = (0..outcomes.len()).flat_map(parts).collect();
        let duration = Nanos::from(seconds) * SECOND;
        let parts = each(&jobs, |&(index, part)| outcomes[index].0.run(part, duration))?;
        for (&(index, _), part) in jobs.iter().zip(&parts) {
            outcomes[index].1.add(part);
        }
        Ok(results)
    }

    pub fn of(&self, scenario: &PeerScenario) -> &Outcome {
        let found = self.outcomes.iter().find(|(known, _)| known == scenario);
        &found.expect("every scenario of the plan has been run").1
    }

    /// Bits a second, for bytes over the measured time.
    pub fn rate(&self, bytes: u64) -> f64 {
        8.0 * bytes as f64 / f64::from(self.seconds)
    }
}
