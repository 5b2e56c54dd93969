//! The values that flags take, as people write them.

use std::time::Duration;

use crate::{
    Nanos,
    stage::{GilbertElliott, Impulse},
};

/// The longest time that a flag takes.
const MAX_DURATION: Duration = Duration::from_secs(60);

/// A number with a decimal point or comma, and the unit after it in lower case.
fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim().replace(',', ".");
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    Some((text[..text.len() - unit.len()].parse().ok()?, unit.trim().to_lowercase()))
}

/// `10%`, `0,5%`, `0.1` or `1e-6`.
pub fn share(text: &str) -> Result<f64, String> {
    let number = text.trim().replace(',', ".");
    let (number, scale) =
        number.strip_suffix('%').map_or((&*number, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / scale);
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "give 0% to 100%, such as 10% or 0.1".into())
}

/// `200ms`, `0.5s` or `0`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim().to_lowercase().replace(',', ".").replace(['µ', 'μ'], "u");
    let duration =
        humantime::parse_duration(&text).ok().filter(|&duration| duration <= MAX_DURATION);
    duration.ok_or_else(|| "give a time of up to 60 s with its unit, such as 200ms or 1.5s".into())
}

pub fn nanos(text: &str) -> Result<Nanos, String> {
    duration(text).map(|duration| duration.as_nanos() as Nanos)
}

/// `512M`, `2 GiB`. All units are powers of 1,024.
pub fn bytes(text: &str) -> Result<usize, String> {
    let bytes = quantity(text).and_then(|(number, unit)| {
        let power =
            ["", "k", "m", "g"].iter().position(|&p| p == unit.trim_end_matches(['i', 'b']))?;
        Some(number * 1024f64.powi(power as i32))
    });
    let bytes = bytes.filter(|bytes| (f64::from(1 << 20)..=1e13).contains(bytes));
    bytes.map(|bytes| bytes as usize).ok_or_else(|| "give 1M or more, such as 512M or 2G".into())
}

/// `8ms/2s`.
pub fn impulse(text: &str) -> Result<Impulse, String> {
    let (length, period) =
        text.split_once('/').ok_or("give a length and a period, such as 8ms/2s")?;
    let impulse = Impulse { length: nanos(length)?, period: nanos(period)? };
    Some(impulse)
        .filter(|i| i.length < i.period)
        .ok_or_else(|| "the length must be less than the period".into())
}

/// `1%,25%` or `1%,25%,90%,0.1%`.
pub fn gilbert_elliott(text: &str) -> Result<GilbertElliott, String> {
    let shares: Vec<f64> = text.split(',').map(share).collect::<Result<_, _>>()?;
    let [to_bad, to_good, loss_when_bad, loss_when_good] = match shares[..] {
        [p, r] => [p, r, 1.0, 0.0],
        [p, r, bad] => [p, r, bad, 0.0],
        [p, r, bad, good] => [p, r, bad, good],
        _ => return Err("give two to four chances, such as 1%,25%".into()),
    };
    Ok(GilbertElliott { to_bad, to_good, loss_when_bad, loss_when_good })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_people_write_them() {
        assert_eq!(["0,5%", "0.5 %", "0.005", "5e-3"].map(share), [const { Ok(0.005) }; 4]);
        assert_eq!(
            ["1.5s", "1,5 S", "1500ms", "1500000µs"].map(nanos),
            [const { Ok(1_500_000_000) }; 4]
        );
        assert_eq!(["2G", "2 GiB", "2048mb"].map(bytes), [const { Ok(2 << 30) }; 3]);
        assert_eq!(nanos("0"), Ok(0));
        assert!(["10", "-1%", "NaN", "101%", ""].map(share).iter().all(Result::is_err));
        assert!(["200", "-1s", "2h", ""].map(nanos).iter().all(Result::is_err));
        assert!(["12", "1T", "M"].map(bytes).iter().all(Result::is_err));
        assert!(["8ms", "2s/8ms", "0/0"].map(impulse).iter().all(Result::is_err));
    }
}
