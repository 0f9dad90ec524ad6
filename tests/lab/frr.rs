//! FRR's bfdd as a neighbour.

use super::daemon::Daemon;
use super::{Host, peer_program};

impl Host {
    /// `peers` are the lines of its `bfd` block. It logs each change of state.
    pub fn start_bfdd(&self, peers: &str) -> Daemon {
        self.write("/run/bfdd.conf", format!("log stdout\ndebug bfd peer\nbfd\n{peers}\n"));
        // It insists that its user is in the group of its terminal.
        self.sh("cp /etc/group /run/group; echo frrvty:x:9876:root >>/run/group; mount --bind /run/group /etc/group; mkdir -p /run/frr");
        self.sh("mount -t tmpfs tmp /var/tmp");
        let bfdd = peer_program("usr/lib/frr/bfdd");
        self.launch(&format!("{bfdd} -u root -g root -P 0 -f /run/bfdd.conf"))
    }
}
