//! Finds out whether the kernel has a tunnel type. Before Linux 5.2 it accepts any, and sends IPIP.

use std::io;

use crate::sys::ipvs::{Destination, Forwarding, Ipvs, ServiceKey, WriteMode};

const IPIP: Forwarding = Forwarding::Tunnel { kind: 0, port: 0, checksum: 0 };

/// One service's servers in the kernel.
pub trait Servers {
    fn write(&mut self, server: &Destination, mode: WriteMode) -> io::Result<()>;
    fn read(&mut self) -> io::Result<Vec<Destination>>;
}

pub struct Service<'a> {
    pub ipvs: &'a mut Ipvs,
    pub key: ServiceKey,
}

impl Servers for Service<'_> {
    fn write(&mut self, server: &Destination, mode: WriteMode) -> io::Result<()> {
        self.ipvs.write_destination(self.key, server, mode)
    }

    fn read(&mut self) -> io::Result<Vec<Destination>> {
        Ok(self.ipvs.destinations(self.key)?.into_iter().map(|entry| entry.destination).collect())
    }
}

/// What has been found out so far.
#[derive(Default)]
pub struct Tunnels {
    working: Vec<Forwarding>,
    lacking: Vec<Forwarding>,
}

impl Tunnels {
    pub fn lacks(&self, forwarding: Forwarding) -> bool {
        self.lacking.contains(&forwarding)
    }

    /// The first server of each tunnel type is written at weight 0 and read back. It stays at that weight
    /// if the kernel has dropped the type.
    pub fn write(&mut self, servers: &mut dyn Servers, server: &Destination, mode: WriteMode) -> io::Result<()> {
        let forwarding = server.forwarding;
        let is_typed = matches!(forwarding, Forwarding::Tunnel { .. }) && forwarding != IPIP;
        if !is_typed || self.working.contains(&forwarding) {
            return servers.write(server, mode);
        }
        if !self.lacks(forwarding) {
            let idle = Destination { weight: 0, ..*server };
            servers.write(&idle, mode)?;
            if servers.read()?.contains(&idle) {
                self.working.push(forwarding);
                return servers.write(server, WriteMode::Change);
            }
            self.lacking.push(forwarding);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Kernel {
        has_types: bool,
        writes: Vec<Destination>,
    }

    impl Servers for Kernel {
        fn write(&mut self, server: &Destination, _: WriteMode) -> io::Result<()> {
            self.writes.push(if self.has_types { *server } else { Destination { forwarding: IPIP, ..*server } });
            Ok(())
        }

        fn read(&mut self) -> io::Result<Vec<Destination>> {
            Ok(self.writes.clone())
        }
    }

    #[test]
    fn no_traffic_goes_through_a_tunnel_of_another_type() {
        let forwarding = Forwarding::Tunnel { kind: 1, port: 6080, checksum: 0 };
        let address = ([192, 0, 2, 1], 80).into();
        let server = Destination { address, forwarding, weight: 5, upper_threshold: 0, lower_threshold: 0 };
        for (has_types, weights) in [(true, vec![0, 5, 5]), (false, vec![0])] {
            let mut kernel = Kernel { has_types, writes: Vec::new() };
            let mut tunnels = Tunnels::default();
            for mode in [WriteMode::Add, WriteMode::Change] {
                tunnels.write(&mut kernel, &server, mode).unwrap();
            }
            assert_eq!(kernel.writes.iter().map(|written| written.weight).collect::<Vec<_>>(), weights);
            assert_eq!(tunnels.lacks(forwarding), !has_types);
        }
    }
}
