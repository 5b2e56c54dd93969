//! What an (N, K) code does on a path that loses each packet by itself, and how far a measurement
//! of that can be trusted.

/// The 95% point of the normal distribution.
pub const Z: f64 = 1.96;

/// The chances of losing 1, 2, … `n` of `n` packets.
pub fn binomial(n: usize, loss: f64) -> impl Iterator<Item = f64> {
    // The terms are computed as logarithms, so that their factors do not underflow.
    let mut ln_choose = 0.0;
    (1..=n).map(move |lost| {
        ln_choose += ((n + 1 - lost) as f64 / lost as f64).ln();
        let kept = if lost == n { 0.0 } else { (n - lost) as f64 * (-loss).ln_1p() };
        (ln_choose + lost as f64 * loss.ln() + kept).exp()
    })
}

/// The chance of losing more than `spare` of `n` packets.
pub fn binomial_tail(n: usize, spare: usize, loss: f64) -> f64 {
    binomial(n, loss).skip(spare).sum()
}

/// The chance that a block cannot be repaired.
pub fn block_failure(k: usize, n: usize, loss: f64) -> f64 {
    binomial_tail(n, n - k, loss)
}

/// The share of media that stays lost: a packet is lost, and so are N − K of the others.
pub fn residual_loss(k: usize, n: usize, loss: f64) -> f64 {
    loss * binomial_tail(n - 1, n - k - 1, loss)
}

/// Wilson's 95% interval for a chance, from `hits` in `trials`.
pub fn wilson(hits: f64, trials: f64) -> [f64; 2] {
    let centre = hits + Z * Z / 2.0;
    let reach = Z * (hits * (trials - hits) / trials + Z * Z / 4.0).sqrt();
    [centre - reach, centre + reach].map(|bound| (bound / (trials + Z * Z)).clamp(0.0, 1.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn theory_agrees_with_counting_every_loss_pattern() {
        let k = 7;
        let n = 10;
        let loss = 0.1f64;
        let mut failure = 0.0;
        let mut residual = 0.0;
        for pattern in (0u32..1 << n).filter(|pattern| pattern.count_ones() > (n - k) as u32) {
            let lost = pattern.count_ones() as i32;
            let chance = loss.powi(lost) * (1.0 - loss).powi(n as i32 - lost);
            failure += chance;
            residual += chance * f64::from((pattern % (1 << k)).count_ones()) / k as f64;
        }
        assert!((block_failure(k, n, loss) - failure).abs() < 1e-12);
        assert!((residual_loss(k, n, loss) - residual).abs() < 1e-12);
        assert_eq!((block_failure(k, n, 0.0), block_failure(k, n, 1.0).round()), (0.0, 1.0));
    }

    #[test]
    fn an_interval_with_no_hits_starts_at_zero() {
        let [low, high] = wilson(0.0, 1000.0);
        assert!(low < 1e-12 && (high - 0.003827).abs() < 1e-6);
    }
}
