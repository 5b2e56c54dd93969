//! Makes a flow's [`Profile`] from its settings, or says why they do not go together.

use std::{sync::Arc, time::Duration};

use fecwire_codec::{Kernel, Output, Protection, Repair, Scheme};

use super::{ConfigError, Key, Settings};
use crate::{
    MILLISECOND, Nanos,
    flow::{Job, ParityPort, Profile},
    layers::{LayerSizes, Layers, PolicyTable, Strategy},
    repair::LossThresholds,
    stats::Mode,
};

pub fn profile(settings: &Settings, mode: Mode) -> Result<Profile, ConfigError> {
    let &Settings { k, epoch, layer_step: step, .. } = settings;
    let scheme = settings.scheme.base();
    let job = match mode {
        Mode::Encode => Job::Encode(protection(settings)?.kernel(kernel(settings)?)),
        _ => {
            let repair = Repair::default().latency(settings.latency).output(settings.output);
            Job::Decode(repair.scheme(settings.scheme).kernel(kernel(settings)?))
        }
    };
    let layers = settings.layers.clone().map(|sizes| Layers { sizes, epoch, step });
    if let Some(layers) = &layers {
        let parity: usize = layers.sizes.totals().iter().sum();
        if scheme != Scheme::Fecwire {
            return Err(ConfigError::LayersNeedOwnScheme);
        } else if !(1..=255usize.saturating_sub(parity)).contains(&k) {
            return Err(ConfigError::LayersTooLarge(parity));
        } else if epoch < MILLISECOND {
            return Err(ConfigError::EpochTooShort);
        }
    }
    let parity_port = parity_port(settings)?;
    let ts_checks =
        settings.ts_checks.unwrap_or(settings.read.is_some() || settings.http.is_some());
    let mut profile = Profile { scheme, parity_port, ts_checks, layers, ..Profile::new(job) };
    profile.budget = settings.repair_budget;
    profile.nack_ports = settings.nack_port.clone();
    if mode == Mode::Encode {
        profile.cache = (settings.cache + settings.block_time).as_nanos() as Nanos;
        profile.adapt = settings.adapt.clone().map(|range| Arc::new(LossThresholds::new(k, range)));
        return Ok(profile);
    }
    // Those behind a decoder that paces its output see each packet only after the latency.
    let pacing = if settings.output == Output::Paced { settings.latency } else { Duration::ZERO };
    profile.cache = (settings.cache + pacing).as_nanos() as Nanos;
    profile.latency = settings.latency.as_nanos() as Nanos;
    if let Some(layers) = &profile.layers {
        let layers = within_latency(layers, settings.latency);
        let table = PolicyTable::new(k, &layers, settings.target, settings.leave_latency);
        profile.strategy = Some(Strategy::Target(Arc::new(table)));
    }
    Ok(profile)
}

pub fn parity_port(settings: &Settings) -> Result<ParityPort, ConfigError> {
    settings
        .parity_port
        .or(ParityPort::usual(settings.scheme.base()))
        .ok_or(ConfigError::NoParityPort)
}

/// Leaves out the epochs that would come too late to be of use.
pub fn within_latency(layers: &Layers, latency: Duration) -> Layers {
    let epochs = (latency.as_nanos() as Nanos).saturating_sub(1) / layers.epoch;
    let sizes = LayerSizes(layers.sizes.0.iter().take(epochs.max(1) as usize).cloned().collect());
    Layers { sizes, ..*layers }
}

/// Says which settings gave the values that the codec refuses.
fn caused_by(keys: &'static [Key]) -> impl Fn(fecwire_codec::Error) -> ConfigError {
    move |error| ConfigError::Codec(keys, error)
}

fn kernel(settings: &Settings) -> Result<Kernel, ConfigError> {
    let Some(name) = &settings.kernel else { return Ok(Kernel::default()) };
    name.to_ascii_lowercase().parse().map_err(caused_by(&[Key::Kernel]))
}

fn protection(settings: &Settings) -> Result<Protection, ConfigError> {
    let &Settings { scheme, k, columns, rows, column_only, .. } = settings;
    let serves = settings.repair_listen.is_some();
    if let Some(range) = &settings.adapt {
        if !serves || settings.repair_key.is_none() {
            return Err(ConfigError::AdaptNeedsReports);
        } else if settings.layers.is_some() || scheme.base() != Scheme::Fecwire {
            return Err(ConfigError::AdaptNeedsPlainBlocks);
        }
        for n in [*range.start(), *range.end()] {
            Protection::new(k, n).map_err(ConfigError::AdaptRange)?;
        }
    }
    let protection = match scheme {
        Scheme::St2022_1 => Protection::st2022_1(columns, rows, !column_only)
            .map_err(caused_by(&[Key::Columns, Key::Rows]))?,
        Scheme::Fecwire | Scheme::Slep => {
            let totals = settings.layers.as_ref().map(LayerSizes::totals).unwrap_or_default();
            let layered = caused_by(&[Key::K, Key::Layers]);
            let n = settings.adapt.as_ref().map_or(settings.n, |range| *range.end());
            let code = match totals.first() {
                Some(&first) => Protection::new(k, k.saturating_add(first)).map_err(&layered)?,
                None => Protection::new(k, n).map_err(caused_by(&[Key::K, Key::N]))?,
            };
            let later = totals.get(1..).unwrap_or_default();
            let code = code.epochs(Duration::from_nanos(settings.epoch), later).map_err(layered)?;
            let code = code.depth(settings.depth).map_err(caused_by(&[Key::Depth]))?;
            let ratio = if scheme == Scheme::Slep { settings.slep_ratio } else { 1.0 };
            let code = code.slep(ratio).map_err(caused_by(&[Key::SlepRatio]))?;
            code.cache(if serves { settings.cache } else { Duration::ZERO })
        }
        _ => return Err(ConfigError::SchemeCannotBeEncoded),
    };
    Ok(protection.block_time(settings.block_time))
}
