//! A live box's main thread: it starts the workers and the watchers, reloads, and stops.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use log::{error, info};
use sd_notify::NotifyState;

use super::{
    files::Stop,
    reload::Reloader,
    setup::{Ports, Setup},
};
use crate::{
    frame::Link,
    host::Engine,
    live::{LinkLossHelper, LiveBox},
    relay::Relay,
    report::{Mode, Snapshot},
    watch::{Board, Doors},
};

enum Running {
    Inline(Vec<LiveBox>),
    Relay(Box<Relay>),
}

impl Running {
    fn start(Setup { ways, ports, .. }: &Setup) -> Result<Self> {
        Ok(match ports {
            Ports::Inline(options) => {
                Self::Inline(LiveBox::start_ways(ways, options, |way| way.stage(Link::Ethernet))?)
            }
            Ports::Relay(options) => Self::Relay(Box::new(Relay::start(&ways[0], options)?)),
            Ports::Capture { .. } => bail!("a capture is not live"),
        })
    }

    fn engines(&mut self) -> Vec<&mut dyn Engine> {
        match self {
            Self::Inline(ways) => ways.iter_mut().map(|way| way as _).collect(),
            Self::Relay(relay) => vec![&mut **relay],
        }
    }

    /// All that can fail comes before anything changes.
    fn adopt(&mut self, Setup { ways, ports, .. }: &Setup) -> Result<()> {
        match (self, ports) {
            (Self::Inline(boxes), Ports::Inline(_)) => {
                ensure!(
                    boxes.len() == ways.len(),
                    "starting or stopping to work both ways needs a restart"
                );
                boxes.iter_mut().zip(ways).try_for_each(|(live, way)| live.prepare(way))?;
                boxes.iter_mut().zip(ways).try_for_each(|(live, way)| live.commit(way))
            }
            (Self::Relay(relay), Ports::Relay(options)) => {
                relay.prepare(&ways[0], options).map(|()| relay.commit(&ways[0]))
            }
            _ => bail!("a change of ports needs a restart"),
        }
    }

    fn reload(&mut self, reloader: &mut Reloader, board: &Board) {
        notify(&[NotifyState::Reloading]);
        let result = reloader.load().and_then(|setup| self.adopt(&setup).map(|()| setup));
        match &result {
            Ok(Setup { ways, .. }) => {
                board.set_flows(ways);
                let count: usize = ways.iter().map(|way| way.selection.channels.len()).sum();
                info!("reloaded: {count} flow{}", if count == 1 { "" } else { "s" });
            }
            Err(error) => error!("{error:#}\nThe old settings stay in force."),
        }
        board.note_reload(result.err().map(|error| format!("{error:#}")));
        notify(&[NotifyState::Ready]);
    }
}

/// Does nothing outside systemd.
fn notify(states: &[NotifyState]) {
    sd_notify::notify(states).ok();
}

/// What each way measured, and whether it was a signal that ended them.
type Ending = (Vec<(Mode, Snapshot)>, Result<()>);

pub fn serve(setup: Setup, mut reloader: Option<Reloader>, stop: &Stop) -> Result<Ending> {
    let name = if let Ports::Inline(options) = &setup.ports { &options.from } else { "relay" };
    reloader
        .iter_mut()
        .try_for_each(|reloader| reloader.begin(matches!(setup.ports, Ports::Inline(_))))?;
    let mut link_loss = match &setup.ports {
        Ports::Inline(options) if options.propagate_link_loss => {
            Some(LinkLossHelper::spawn(&options.from, &options.to)?)
        }
        _ => None,
    };
    let doors = Doors::open(name, setup.socket.as_deref(), setup.http)?;
    let mut running = Running::start(&setup)?;
    if let Some(helper) = &mut link_loss {
        helper.begin()?;
    }
    let board = Arc::new(Board::new(&setup.ways, &running.engines()));
    let _doors = doors.serve(&board)?;
    let description = board.describe();
    info!("ready: {description}");
    notify(&[NotifyState::Ready, NotifyState::Status(&description)]);

    let (mut goes_on, pause) = (Ok(true), 100 / setup.ways.len() as u16);
    while matches!(goes_on, Ok(true)) && !stop.is_set() {
        goes_on = running
            .engines()
            .into_iter()
            .try_fold(true, |all, engine| Ok(all && engine.watch(pause)?));
        if let Some(reloader) = reloader.as_mut().filter(|reloader| reloader.is_asked()) {
            running.reload(reloader, &board);
        }
        if board.tick() {
            notify(&[NotifyState::Watchdog]);
        }
    }
    notify(&[NotifyState::Stopping]);
    let ways = running
        .engines()
        .into_iter()
        .zip(&setup.ways)
        .map(|(engine, way)| Ok((way.mode(), engine.stop()?)));
    Ok((ways.collect::<Result<_>>()?, goes_on.map(drop)))
}
