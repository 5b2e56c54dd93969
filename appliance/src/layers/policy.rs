//! The paper's dynamic program (its section 7): which layers to take in each epoch of a block.
//!
//! After each epoch a block has lost some media and lacks some columns. A policy gives, for each
//! such state, how many of the next epoch's layers to join. The best one for a price `λ` has the
//! least `media that stays lost + λ · packets`.

use super::LayerSizes;

/// The choices that a receiver has for one block, and the chances of what follows from each.
#[derive(Debug)]
pub struct Trellis {
    k: usize,
    /// For each epoch, and each number of its layers that is joined: the chances that 0, 1, … of
    /// their columns arrive.
    actions: Vec<Vec<Vec<f64>>>,
    /// The chances of losing 0, 1, … of the media.
    losses: Vec<f64>,
    /// The most media that can be lost and still rebuilt.
    reach: usize,
    /// The cost of a column of a later epoch, in packets. It can be more than one, because the
    /// layer also brings other blocks' columns until the leave takes effect.
    late_cost: f64,
}

#[derive(Debug, Clone, Default)]
pub struct Policy {
    /// How many layers of the first epoch to join.
    first: usize,
    /// For each later epoch, a square table of how many layers to join. Its row is the media lost,
    /// its column is the parity still lacking, and `side` is its width.
    later: Vec<Vec<u8>>,
    side: usize,
    /// The share of the media that stays lost.
    residual: f64,
    /// Packets for each media packet, the media included.
    rate: f64,
}

impl Policy {
    pub fn first(&self) -> usize {
        self.first
    }

    pub fn residual(&self) -> f64 {
        self.residual
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }
    /// How many layers of an epoch, counted from 1, to join.
    pub fn later(&self, epoch: usize, lost: usize, lacks: usize) -> usize {
        let table = self.later.get(epoch.wrapping_sub(1)).filter(|_| lost < self.side);
        table.map_or(0, |table| table[lost * self.side + lacks.min(lost)].into())
    }
}

/// The chances that 0, 1, … `count` things happen, if each does with this chance.
fn binomial(count: usize, chance: f64) -> Vec<f64> {
    (0..count).fold(vec![1.0], |row, _| {
        let at = |i: usize| row.get(i).copied().unwrap_or(0.0);
        (0..=row.len()).map(|i| at(i) * (1.0 - chance) + at(i.wrapping_sub(1)) * chance).collect()
    })
}

/// What is expected from some state onward: the media that stays lost, and the packets received.
type Expectation = (f64, f64);

impl Trellis {
    pub fn new(k: usize, sizes: &LayerSizes, loss: f64, late_cost: f64) -> Self {
        let actions = |layers: &Vec<usize>| {
            (0..=layers.len())
                .map(|count| binomial(layers[..count].iter().sum(), 1.0 - loss))
                .collect()
        };
        let actions = sizes.0.iter().map(actions).collect();
        let reach = sizes.totals().iter().sum::<usize>().min(k);
        Self { k, actions, losses: binomial(k, loss), reach, late_cost }
    }

    pub fn best(&self, price: f64) -> Policy {
        let side = self.reach + 1;
        let end = |state: usize| {
            (if state.is_multiple_of(side) { 0.0 } else { (state / side) as f64 }, 0.0)
        };
        let mut outlooks: Vec<Expectation> = (0..side * side).map(end).collect();
        let after = |outlooks: &[Expectation], arrivals: &[f64], lost: usize, lacks: usize| {
            let short = arrivals.iter().take(lacks).enumerate();
            short.fold((0.0, 0.0), |sum: Expectation, (arrived, chance)| {
                let next = outlooks[lost * side + lacks - arrived];
                (sum.0 + chance * next.0, sum.1 + chance * next.1)
            })
        };
        let cheapest = |options: &mut dyn Iterator<Item = Expectation>| {
            let cost = |(_, (lost, packets)): &(usize, Expectation)| lost + price * packets;
            options.enumerate().min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default()
        };

        let mut later = vec![vec![0; side * side]; self.actions.len() - 1];
        for (actions, table) in self.actions[1..].iter().zip(&mut later).rev() {
            let next = outlooks.clone();
            for (lost, lacks) in
                (1..side).flat_map(|lost| (1..=lost).map(move |lacks| (lost, lacks)))
            {
                let (action, outlook) = cheapest(&mut actions.iter().map(|arrivals| {
                    let (lost, packets) = after(&next, arrivals, lost, lacks);
                    (lost, packets + self.late_cost * (arrivals.len() - 1) as f64)
                }));
                table[lost * side + lacks] = action as u8;
                outlooks[lost * side + lacks] = outlook;
            }
        }
        let (first, (lost, packets)) = cheapest(&mut self.actions[0].iter().map(|arrivals| {
            let start = (0.0, (self.k + arrivals.len() - 1) as f64);
            self.losses.iter().enumerate().fold(start, |sum, (lost, chance)| {
                let next = if lost < side {
                    after(&outlooks, arrivals, lost, lost)
                } else {
                    (lost as f64, 0.0)
                };
                (sum.0 + chance * next.0, sum.1 + chance * next.1)
            })
        }));
        Policy { first, later, side, residual: lost / self.k as f64, rate: packets / self.k as f64 }
    }

    /// The cheapest policy that leaves no more than `target`, or else the one that leaves least.
    pub fn for_target(&self, target: f64) -> Policy {
        // The price has a ceiling, so that even on a clean path a rare loss is worth a few columns.
        let mut low = 1e-12f64;
        let mut high = 0.05 / self.late_cost;
        let mut best = self.best(high);
        if best.residual > target {
            best = self.best(low);
            for _ in 0..9 {
                let price = (low * high).sqrt();
                let policy = self.best((low * high).sqrt());
                if policy.residual <= target {
                    low = price;
                    best = policy;
                } else {
                    high = price;
                }
            }
        }
        best
    }

    /// The best policies over all prices, `steps` of them for each factor of ten.
    pub fn frontier(&self, steps: i32) -> Vec<Policy> {
        let prices =
            (-steps..=9 * steps).map(|step| 0.1f64.powf(f64::from(step) / f64::from(steps)));
        let mut policies: Vec<Policy> = prices.map(|price| self.best(price)).collect();
        policies.dedup_by(|a, b| (a.rate, a.residual) == (b.rate, b.residual));
        policies
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::theory::residual_loss;

    #[test]
    fn one_epoch_is_a_plain_code() {
        let policy = Trellis::new(40, &LayerSizes(vec![vec![1; 30]]), 0.1, 1.0).for_target(1e-4);
        let n = (41..70).find(|&n| residual_loss(40, n, 0.1) <= 1e-4).unwrap();
        assert_eq!(policy.first, n - 40);
        assert!((policy.residual / residual_loss(40, n, 0.1) - 1.0).abs() < 1e-9);
    }

    #[test]
    fn single_packets_in_many_epochs_are_plain_arq() {
        let mut sizes = LayerSizes(vec![vec![1]; 4]);
        sizes.0[0].clear();
        let policy = Trellis::new(1, &sizes, 0.2, 1.0).best(1e-3);
        assert!((policy.residual - 0.2f64.powi(4)).abs() < 1e-12);
        assert!((policy.rate - (1.0 + 0.2 + 0.04 + 0.008)).abs() < 1e-12);
    }

    #[test]
    fn a_slow_leave_moves_parity_into_the_first_epoch() {
        let sizes = "2,2,4,8/4,4/8".parse().unwrap();
        let first = |cost| Trellis::new(40, &sizes, 0.05, cost).for_target(1e-4).first;
        assert!(first(1.0) < first(64.0));
    }
}
