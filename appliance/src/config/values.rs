//! The values that flags take, as people write them.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use clap::ValueEnum;
use fecwire_codec::{Output, Scheme};

use super::Destination;
use crate::{
    Nanos,
    flow::{GilbertElliott, Impulse},
    frame::Prefix,
};

/// The longest time that a flag takes.
const MAX_DURATION: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum SchemeName {
    /// Reed-Solomon, with every repair verified
    Fecwire,
    /// SMPTE ST 2022-1: XOR over rows and columns
    #[value(name = "st2022-1")]
    St2022_1,
    /// The Reed-Solomon parity of some IPTV operators (decode only)
    OperatorRs,
    /// Reed-Solomon over coarser H.264 slices, which stand in for lost ones
    Slep,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum OutputName {
    /// Forward at once, but hold packets behind a gap until it is repaired
    Ordered,
    /// Send every packet --latency after it arrived
    Paced,
    /// Hold nothing: repaired packets come late
    Immediate,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum PeerTracking {
    /// The server passes each request on to peers that watch the same channel
    Central,
    /// The server tells each peer its neighbours, and the peer asks them itself
    Distributed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum AnswerPath {
    /// To the media's group, so that one answer serves all decoders
    Group,
    /// To the decoder that asked
    Unicast,
}

impl From<SchemeName> for Scheme {
    fn from(name: SchemeName) -> Self {
        match name {
            SchemeName::Fecwire => Self::Fecwire,
            SchemeName::St2022_1 => Self::St2022_1,
            SchemeName::OperatorRs => Self::OperatorRs,
            SchemeName::Slep => Self::Slep,
        }
    }
}

impl From<OutputName> for Output {
    fn from(name: OutputName) -> Self {
        match name {
            OutputName::Ordered => Self::Ordered,
            OutputName::Paced => Self::Paced,
            OutputName::Immediate => Self::Immediate,
        }
    }
}

/// Any text. What it names is looked up when the box starts.
pub fn name(text: &str) -> Result<String, String> {
    Ok(text.into())
}

pub fn count(text: &str) -> Result<usize, String> {
    text.parse().map_err(|_| "give a whole number".into())
}

/// Reads a whole number that is within a range.
pub fn whole<T: TryFrom<i64>>(range: RangeInclusive<i64>) -> impl Fn(&str) -> Result<T, String> {
    move |text| {
        let number: i64 = text.parse().map_err(|_| "give a whole number")?;
        let value = T::try_from(number).ok().filter(|_| range.contains(&number));
        value.ok_or_else(|| format!("{number} is not in {range:?}"))
    }
}

pub fn switch(text: &str) -> Result<bool, String> {
    match &*text.to_lowercase() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("give true or false".into()),
    }
}

/// The same as [`switch`], and also the first letters of its words.
pub fn boolean(text: &str) -> Result<bool, String> {
    match text {
        "t" | "T" | "y" | "Y" => Ok(true),
        "f" | "F" | "n" | "N" => Ok(false),
        _ => switch(text),
    }
}

/// `10.0.0.0/8,fd00::/8`.
pub fn prefixes(text: &str) -> Result<Vec<Prefix>, String> {
    text.split(',').map(str::parse).collect()
}

/// `7001` or `7001,7002`.
pub fn ports(text: &str) -> Result<Vec<u16>, String> {
    text.split(',').map(str::trim).map(whole(1..=65535)).collect()
}

/// Turns a decimal comma into a point. It refuses `1,500`, where the comma could also mark
/// thousands.
fn decimal(text: &str) -> Result<String, String> {
    let text = text.trim().replace(['\u{a0}', '\u{202f}'], " ");
    let digits = |text: &str| text.bytes().take_while(u8::is_ascii_digit).count();
    match text.split_once(',') {
        Some((whole, rest))
            if !whole.starts_with('0') && (1..=3).contains(&whole.len()) && digits(rest) == 3 =>
        {
            Err(format!("{text:?} can be read two ways: write {whole}{rest} or {whole}.{rest}"))
        }
        _ => Ok(text.replace(',', ".")),
    }
}

/// A number, and the unit after it.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || ".eE+".contains(c));
    Some((text[..text.len() - unit.len()].parse().ok()?, unit.trim()))
}

/// `10%`, `0,5%`, `0.1` or `1e-6`.
pub fn share(text: &str) -> Result<f64, String> {
    let number = decimal(text)?;
    let (number, scale) =
        number.strip_suffix('%').map_or((&*number, 1.0), |percent| (percent, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / scale);
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "give 0% to 100%, such as 10% or 0.1".into())
}

/// `1.5`, `1,5` or `3/2`.
pub fn redundancy(text: &str) -> Result<f64, String> {
    let text = decimal(text)?;
    let (above, below) = text.split_once('/').unwrap_or((&text, "1"));
    let ratio = above.trim().parse::<f64>().ok().zip(below.trim().parse::<f64>().ok());
    let ratio = ratio.map(|(above, below)| above / below);
    ratio
        .filter(|ratio| (1.0..=4.0).contains(ratio))
        .ok_or_else(|| "give 1 to 4, such as 1.5".into())
}

/// `200ms`, `0.5s` or `0`.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = decimal(text)?.to_lowercase().replace(['µ', 'μ'], "u");
    let duration =
        humantime::parse_duration(&text).ok().filter(|&duration| duration <= MAX_DURATION);
    duration.ok_or_else(|| "give a time of up to 60 s with its unit, such as 200ms or 1.5s".into())
}

pub fn nanos(text: &str) -> Result<Nanos, String> {
    duration(text).map(|duration| duration.as_nanos() as Nanos)
}

/// `512M`, `2 GiB`. All units are powers of 1,024.
pub fn bytes(text: &str) -> Result<usize, String> {
    let bytes = quantity(&decimal(text)?.to_lowercase()).and_then(|(number, unit)| {
        let power =
            ["", "k", "m", "g"].iter().position(|&p| p == unit.trim_end_matches(['i', 'b']))?;
        Some(number * 1024f64.powi(power as i32))
    });
    let bytes = bytes.filter(|bytes| (f64::from(1 << 20)..=1e13).contains(bytes));
    bytes.map(|bytes| bytes as usize).ok_or_else(|| "give 1M or more, such as 512M or 2G".into())
}

/// Bits a second: `8M`, `8 Mbit/s`, `8mbps` or `8e6`. All units are powers of 1,000.
pub fn rate(text: &str) -> Result<f64, String> {
    let text = decimal(text)?;
    if text.ends_with("B/s") {
        return Err("give bits, not bytes, such as 8 Mbit/s".into());
    }
    let rate = quantity(&text.to_lowercase()).and_then(|(number, unit)| {
        let prefix = ["bit/s", "bits/s", "b/s", "bps", "bit", "b", ""]
            .iter()
            .find_map(|bits| unit.strip_suffix(bits))?;
        let power = ["", "k", "m", "g"].iter().position(|&known| known == prefix)?;
        Some(number * 1000f64.powi(power as i32))
    });
    rate.filter(|rate| (1e3..=1e12).contains(rate))
        .ok_or_else(|| "give a rate from 1k to 1000G, such as 8M or 8 Mbit/s".into())
}

/// `41..60`.
pub fn range(text: &str) -> Result<RangeInclusive<usize>, String> {
    let ends = text.split_once("..").or_else(|| text.split_once('-'));
    let range =
        ends.and_then(|(low, high)| Some(low.trim().parse().ok()?..=high.trim().parse().ok()?));
    range
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "give the least and the most, such as 41..60".into())
}

/// The distance between two groups: `0.1.0.0`, `::1:0` or `256`.
pub fn step(text: &str) -> Result<u128, String> {
    let step = match text.trim().parse() {
        Ok(IpAddr::V4(step)) => Some(step.to_bits().into()),
        Ok(IpAddr::V6(step)) => Some(step.to_bits()),
        Err(_) => text.trim().parse().ok(),
    };
    step.filter(|&step| step > 0 && step < 1 << 112)
        .ok_or_else(|| "give a step such as 0.1.0.0, ::1:0 or 256".into())
}

/// `10.0.0.2:5000`, `udp://[fd00::2]:5000`, `localhost:5000`, or any of them with no port.
pub fn destination(text: &str) -> Result<Destination, String> {
    let text = text.trim().to_ascii_lowercase().replace("localhost", "127.0.0.1");
    let text = ["udp://", "rtp://", "http://"]
        .iter()
        .find_map(|scheme| text.strip_prefix(scheme))
        .unwrap_or(&text);
    let text = text.trim_start_matches('@').trim_end_matches('/');
    let whole = text.parse::<SocketAddr>().map(|address| (address.ip(), Some(address.port())));
    let parsed =
        whole.or_else(|_| text.trim_matches(['[', ']']).parse().map(|address| (address, None)));
    parsed.map_err(|_| {
        "give an IP address and a port, such as 10.0.0.1:5000 or [fd00::1]:5000".into()
    })
}

pub fn peer(text: &str) -> Result<SocketAddr, String> {
    let (address, port) = destination(text)?;
    Ok(SocketAddr::new(address, port.ok_or("add a port, as in 10.0.0.1:5000")?))
}

/// `10.0.0.1:7000,10.0.0.2:7000`.
pub fn peers(text: &str) -> Result<Vec<SocketAddr>, String> {
    text.split(',').map(peer).collect()
}

/// An address to listen on. `:9464` means every address, and `9464` means only 127.0.0.1.
pub fn listener(text: &str) -> Result<SocketAddr, String> {
    let address =
        if text.trim().starts_with(':') { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
    text.trim()
        .trim_start_matches(':')
        .parse()
        .map_or_else(|_| peer(text), |port| Ok((address, port).into()))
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
        assert_eq!(
            ["8M", "8 Mbit/s", "8mbps", "8000k", "8e6", "0,008 Gb/s"].map(rate),
            [const { Ok(8e6) }; 6]
        );
        assert!(["8", "8 MB/s", "8,000k", "fast"].map(rate).iter().all(Result::is_err));
        assert!(nanos("1,500ms").unwrap_err().contains("1500ms or 1.500ms"));
        assert_eq!(nanos("0"), Ok(0));
        assert!(["10", "-1%", "NaN", "101%", ""].map(share).iter().all(Result::is_err));
        assert!(["200", "-1s", "2h", ""].map(nanos).iter().all(Result::is_err));
        assert!(["12", "1T", "M"].map(bytes).iter().all(Result::is_err));
        assert!(["8ms", "2s/8ms", "0/0"].map(impulse).iter().all(Result::is_err));
    }
}
