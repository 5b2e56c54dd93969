//! What a box is started from.
//!
//! Flags and config files are both read into [`Settings`]. The functions here check those against
//! each other, and make a [`BoxConfig`] of them, or a [`ConfigError`].

mod box_config;
mod error;
mod file;
mod flows;
mod keys;
mod playlist;
mod profile;
mod programme;
mod repair;
mod settings;
mod swarm;
mod text;
pub mod values;

pub use box_config::{
    BoxConfig, Destination, FileReader, PortConfig, check_channel, read_file, relay_route,
};
pub use error::ConfigError;
pub use file::{ConfigFile, KeyTexts, check, load};
pub use profile::{parity_port, profile};
pub use repair::repair_config;
pub use settings::{KEYS, Key, KeyGroup, KeySpec, Settings, ValueSyntax};
pub use swarm::{SWARM_KEYS, SwarmSource, swarm_config, swarm_defaults};
