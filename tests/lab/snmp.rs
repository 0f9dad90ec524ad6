//! Debian's snmpd, with a receiver for its traps.

use std::collections::BTreeMap;

use super::daemon::Daemon;
use super::{Host, eventually, peer_program};

pub const AGENTX: &str = "/run/agentx";
pub const KEEPALIVED_MIB: &str = ".1.3.6.1.4.1.9586.100.5";

fn tool(path: &str) -> String {
    format!("env MIBS= SNMP_PERSISTENT_DIR=/run/snmp {}", peer_program(path))
}

impl Host {
    pub fn start_snmpd(&self, socket: &str) -> Daemon {
        self.write(
            "/run/snmpd.conf",
            format!("master agentx\nagentXSocket {socket}\nrwcommunity public\ntrap2sink 127.0.0.1 public\n"),
        );
        let modules = "agentx,master,vacm_conf,system_mib";
        let daemon = self.launch(&format!(
            "{} -f -C -c /run/snmpd.conf -I {modules} -Lf /run/snmpd.log 127.0.0.1",
            tool("usr/sbin/snmpd")
        ));
        eventually("snmpd answers", || self.snmp("get", ".1.3.6.1.2.1.1.3.0").contains("Timeticks"));
        daemon
    }

    pub fn start_trap_receiver(&self) -> Daemon {
        self.write("/run/traps.conf", "disableAuthorization yes\n");
        let daemon = self.launch(&format!(
            "{} -f -On -C -c /run/traps.conf -Lf /run/traps -F '%v\\n' 127.0.0.1",
            tool("usr/sbin/snmptrapd")
        ));
        eventually("it listens", || self.read("/run/traps").contains("NET-SNMP version"));
        daemon
    }

    /// Each without its time, and with `K` for KEEPALIVED-MIB.
    pub fn traps(&self) -> Vec<String> {
        let text = self.read("/run/traps").replace(KEEPALIVED_MIB, "K");
        text.lines()
            .filter_map(|line| Some(line.split_once("OID: ")?.1.to_owned()))
            .filter(|trap| !trap.starts_with(".1.3.6.1.6") && !trap.starts_with(".1.3.6.1.4"))
            .collect()
    }

    /// All that `snmpget` or one of its like prints.
    pub fn snmp(&self, command: &str, arguments: &str) -> String {
        let line = format!(
            "{} -v2c -c public -On -t 3 -r 0 127.0.0.1 {arguments} 2>&1",
            tool(&format!("usr/bin/snmp{command}"))
        );
        String::from_utf8_lossy(&self.try_sh(&line).stdout).replace(KEEPALIVED_MIB, "K")
    }

    /// The values in all three MIBs, by name.
    pub fn walk(&self) -> BTreeMap<String, String> {
        let text =
            [KEEPALIVED_MIB, ".1.3.6.1.2.1.68", ".1.3.6.1.2.1.207"].map(|root| self.snmp("bulkwalk", root)).concat();
        assert!(!text.contains("not increasing"), "{text}");
        let pairs =
            text.lines().filter_map(|line| line.split_once(" = ")).filter(|(_, value)| !value.starts_with("No "));
        pairs.map(|(name, value)| (name.replace(".1.3.6.1.2.1.", "M."), value.to_owned())).collect()
    }
}
