//! Shares a rate among the layers of a programme (the paper's sections 5 and 8).
//!
//! A layer is of use only together with all that it depends on. The search improves one layer's
//! policy at a time, given what the loss of one of its packets would cost under the others'
//! policies. It stops when no policy improves.

use std::cmp::Ordering;

use super::policy::Policy;

/// One source layer.
#[derive(Debug, Clone)]
pub struct SourceLayer<'a> {
    pub worth: f64,
    /// The rate of its media.
    pub rate: f64,
    /// All that it depends on, directly or not.
    pub ancestors: &'a [usize],
    pub policies: &'a [Policy],
}

/// Each layer's policy, or `None` if the layer is not taken, with the rate and distortion that
/// result.
#[derive(Debug, Clone, Default)]
pub struct Allocation {
    pub choices: Vec<Option<usize>>,
    pub rate: f64,
    /// The expected worth of the layers that do not arrive, or cannot be used.
    pub distortion: f64,
}

fn arrives(sources: &[SourceLayer], choices: &[Option<usize>], layer: usize) -> f64 {
    choices[layer].map_or(0.0, |choice| 1.0 - sources[layer].policies[choice].residual())
}

fn assess(sources: &[SourceLayer], choices: Vec<Option<usize>>) -> Allocation {
    let mut rate = 0.0;
    let mut distortion = 0.0;
    for (layer, source) in sources.iter().enumerate() {
        let usable: f64 = source
            .ancestors
            .iter()
            .chain([&layer])
            .map(|&l| arrives(sources, &choices, l))
            .product();
        rate += choices[layer].map_or(0.0, |choice| source.rate * source.policies[choice].rate());
        distortion += source.worth * (1.0 - usable);
    }
    Allocation { choices, rate, distortion }
}

/// The distortion that the loss of a packet of `layer` adds.
fn sensitivity(sources: &[SourceLayer], choices: &[Option<usize>], layer: usize) -> f64 {
    let dependants = sources
        .iter()
        .enumerate()
        .filter(|(l, source)| *l == layer || source.ancestors.contains(&layer));
    let stake = |(own, source): (usize, &SourceLayer)| {
        let others = source.ancestors.iter().copied().chain([own]).filter(|&l| l != layer);
        source.worth * others.map(|l| arrives(sources, choices, l)).product::<f64>()
    };
    dependants.map(stake).sum()
}

/// The allocation with the least `distortion + price · rate`.
fn at_price(sources: &[SourceLayer], price: f64) -> Allocation {
    let descend = |mut choices: Vec<Option<usize>>| {
        for _ in 0..50 {
            let before = choices.clone();
            for (layer, source) in sources.iter().enumerate() {
                let stake = sensitivity(sources, &choices, layer);
                let costs = source
                    .policies
                    .iter()
                    .map(|p| stake * p.residual() + price * source.rate * p.rate());
                let best = costs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1));
                choices[layer] = best.filter(|&(_, cost)| cost < stake).map(|(choice, _)| choice);
            }
            if choices == before {
                break;
            }
        }
        assess(sources, choices)
    };
    // A descent can end in a local minimum. So there is one for each number of layers, which starts
    // with those layers at their safest policies.
    let start = |count: usize| {
        (0..sources.len()).map(|l| (l < count).then(|| sources[l].policies.len() - 1)).collect()
    };
    let cost = |allocation: &Allocation| allocation.distortion + price * allocation.rate;
    (0..=sources.len())
        .map(|count| descend(start(count)))
        .min_by(|a, b| cost(a).total_cmp(&cost(b)))
        .unwrap_or_default()
}

/// The best allocation at a price seldom uses the whole limit. This uses the rest, by making small
/// changes to one or two layers at a time.
fn refine(sources: &[SourceLayer], mut best: Allocation, limit: f64) -> Allocation {
    let rank = |a: &Allocation| ((a.rate - limit).max(0.0), a.distortion);
    let moved = |choices: &[Option<usize>], (layer, step): (usize, isize)| {
        // Not taking a layer comes before its cheapest policy.
        let mut choices = choices.to_vec();
        let policies = sources[layer].policies.len();
        choices[layer] = choices[layer]
            .map_or(0, |choice| choice + 1)
            .saturating_add_signed(step)
            .min(policies)
            .checked_sub(1);
        choices
    };
    let moves = || (0..sources.len()).flat_map(|layer| [-1, 0, 1].map(|step| (layer, step)));
    for _ in 0..100 {
        let pairs = moves().flat_map(|first| {
            moves().filter(move |second| second.0 <= first.0).map(move |second| (first, second))
        });
        let near = pairs
            .map(|(first, second)| assess(sources, moved(&moved(&best.choices, first), second)));
        match near
            .min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(Ordering::Equal))
            .filter(|next| rank(next) < rank(&best))
        {
            Some(next) => best = next,
            None => break,
        }
    }
    best
}

/// The best allocation that is found within a rate.
pub fn within(sources: &[SourceLayer], limit: f64) -> Allocation {
    let scale = sources.iter().map(|source| source.worth / source.rate).fold(0.0, f64::max)
        * sources.len() as f64;
    let mut low = scale * 1e-10;
    let mut high = scale;
    let mut within = assess(sources, vec![None; sources.len()]);
    let mut beyond = None;
    for _ in 0..24 {
        let price = (low * high).sqrt();
        match at_price(sources, price) {
            allocation if allocation.rate <= limit => {
                high = price;
                within = allocation;
            }
            allocation => {
                low = price;
                beyond = Some(allocation);
            }
        }
    }
    let polished = beyond.into_iter().chain([within]).map(|start| refine(sources, start, limit));
    polished
        .filter(|found| found.rate <= limit)
        .min_by(|a, b| a.distortion.total_cmp(&b.distortion))
        .unwrap_or_default()
}
