//! Frames that a NIC dropped because it had no buffer for them. No socket ever sees those.

use crate::os::{ethtool, interface::Interface};

/// Follows one port's count from when the box was ready.
pub struct NicDrops {
    /// The counter in `ethtool -S` of a driver that leaves such drops out of its missed frames.
    own_counter: Option<&'static str>,
    last: u64,
}

impl NicDrops {
    pub fn new(port: &Interface) -> Self {
        let own_counter = match ethtool::driver(&port.name).as_deref() {
            Some("ixgbe") => Some("rx_no_dma_resources"),
            Some("ice") => Some("rx_dropped"),
            _ => None,
        };
        let mut drops = Self { own_counter, last: 0 };
        drops.since_last(port);
        drops
    }

    pub fn since_last(&mut self, port: &Interface) -> u64 {
        let own = self.own_counter.map_or(Some(0), |name| ethtool::counter(&port.name, name));
        let Some(count) = own.map(|own| own + port.missed_frames) else { return 0 };
        // Some drivers start again from zero when they reset the NIC.
        count.saturating_sub(std::mem::replace(&mut self.last, count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_from_before_the_start_and_a_reset_of_the_counter_do_not_count() {
        let port = |missed_frames| Interface { missed_frames, ..Interface::default() };
        let mut drops = NicDrops::new(&port(500));
        assert_eq!([500, 507, 0, 3].map(|count| drops.since_last(&port(count))), [0, 7, 0, 3]);
    }
}
