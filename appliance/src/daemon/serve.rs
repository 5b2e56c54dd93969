//! A live box's main thread: it starts the workers and the status sockets, reloads, and stops.

use std::{iter::zip, sync::Arc};

use anyhow::{Result, bail, ensure};
use log::{error, info};
use sd_notify::NotifyState;

use super::reload::Reloader;
use crate::{
    config::{BoxConfig, PortConfig},
    driver::{
        udp::{PipeDriver, Relay},
        worker::LiveDriver,
        xdp::{LinkLossHelper, LiveBox},
    },
    frame::Link,
    monitor::{Listeners, StatusCache},
    os::files::StopSignal,
    stats::{Mode, Snapshot},
};

enum RunningBox {
    Inline(Vec<LiveBox>),
    Relay(Box<Relay>),
    Pipe(Box<PipeDriver>),
}

impl RunningBox {
    fn start(BoxConfig { directions, ports, .. }: &BoxConfig) -> Result<Self> {
        Ok(match ports {
            PortConfig::Inline(options) => {
                Self::Inline(LiveBox::start_directions(directions, options, |direction| {
                    direction.stage(Link::Ethernet)
                })?)
            }
            PortConfig::Relay(options) => {
                Self::Relay(Box::new(Relay::start(&directions[0], options)?))
            }
            PortConfig::Pipe(options) => {
                Self::Pipe(Box::new(PipeDriver::start(&directions[0], options)?))
            }
            PortConfig::Capture { .. } => bail!("a capture is not live"),
        })
    }

    fn drivers(&mut self) -> Vec<&mut dyn LiveDriver> {
        match self {
            Self::Inline(directions) => {
                directions.iter_mut().map(|direction| direction as _).collect()
            }
            Self::Relay(relay) => vec![&mut **relay],
            Self::Pipe(pipe) => vec![&mut **pipe],
        }
    }

    /// Takes up a reloaded config. Every step that can fail comes before the first that changes the
    /// box.
    fn apply(&mut self, BoxConfig { directions, ports, .. }: &BoxConfig) -> Result<()> {
        match (self, ports) {
            (Self::Inline(boxes), PortConfig::Inline(_)) => {
                let advice = "starting or stopping to work both ways needs a restart";
                ensure!(boxes.len() == directions.len(), advice);
                zip(&mut *boxes, directions).try_for_each(|(live, stage)| live.prepare(stage))?;
                zip(boxes, directions).try_for_each(|(live, stage)| live.commit(stage))
            }
            (Self::Relay(relay), PortConfig::Relay(options)) => {
                relay.prepare(&directions[0], options).map(|()| relay.commit(&directions[0]))
            }
            (Self::Pipe(_), PortConfig::Pipe(_)) => Ok(()),
            _ => bail!("a change of ports needs a restart"),
        }
    }

    fn reload(&mut self, reloader: &mut Reloader, cache: &StatusCache) {
        notify(&[NotifyState::Reloading]);
        let result =
            reloader.load().and_then(|box_config| self.apply(&box_config).map(|()| box_config));
        match &result {
            Ok(BoxConfig { directions, .. }) => {
                cache.set_flows(directions);
                let count: usize =
                    directions.iter().map(|direction| direction.selection.channels().len()).sum();
                info!("reloaded: {count} flow{}", if count == 1 { "" } else { "s" });
            }
            Err(error) => error!("{error:#}\nThe old settings stay in force."),
        }
        cache.note_reload(result.err().map(|error| format!("{error:#}")));
        notify(&[NotifyState::Ready]);
    }
}

/// Does nothing outside systemd.
fn notify(states: &[NotifyState]) {
    sd_notify::notify(states).ok();
}

/// What each direction measured, and the error that ended the box, if one did.
type FinalState = (Vec<(Mode, Snapshot)>, Result<()>);

pub fn serve(
    box_config: BoxConfig,
    mut reloader: Option<Reloader>,
    stop: &StopSignal,
) -> Result<FinalState> {
    let name =
        if let PortConfig::Inline(options) = &box_config.ports { &options.from } else { "relay" };
    if let Some(reloader) = &mut reloader {
        reloader.begin(matches!(box_config.ports, PortConfig::Inline(_)))?;
    }
    let mut link_loss = match &box_config.ports {
        PortConfig::Inline(options) if options.propagate_link_loss => {
            Some(LinkLossHelper::spawn(&options.from, &options.to)?)
        }
        _ => None,
    };
    let listeners = Listeners::open(name, box_config.socket.as_deref(), box_config.http)?;
    let mut running = RunningBox::start(&box_config)?;
    if let Some(helper) = &mut link_loss {
        helper.begin()?;
    }
    let cache = Arc::new(StatusCache::new(&box_config.directions, &running.drivers()));
    let _socket_file = listeners.serve(&cache)?;
    let description = cache.describe();
    info!("ready: {description}");
    notify(&[NotifyState::Ready, NotifyState::Status(&description)]);

    let mut goes_on = Ok(true);
    let pause = 100 / box_config.directions.len() as u16;
    while matches!(goes_on, Ok(true)) && !stop.is_set() {
        goes_on = running
            .drivers()
            .into_iter()
            .try_fold(true, |all, driver| Ok(all && driver.watch(pause)?));
        if let Some(reloader) = reloader.as_mut().filter(|reloader| reloader.is_asked()) {
            running.reload(reloader, &cache);
        }
        if cache.tick() {
            notify(&[NotifyState::Watchdog]);
        }
    }
    notify(&[NotifyState::Stopping]);
    let drivers = zip(running.drivers(), &box_config.directions);
    let directions = drivers.map(|(driver, stage)| Ok((stage.mode(), driver.stop()?)));
    Ok((directions.collect::<Result<_>>()?, goes_on.map(drop)))
}
