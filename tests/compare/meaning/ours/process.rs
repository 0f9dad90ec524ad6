//! The global settings that concern the processes, their files and SNMP.

use serde_json::Value;

use super::*;

pub fn add(block: &mut Block<'_>, global: &Value) {
    for (name, key) in [("VRRP", "vrrp_scheduling"), ("Checker", "checker_scheduling"), ("BFD", "bfd_scheduling")] {
        let scheduling = &global[key];
        block.put(&format!("{name} process priority"), number(&scheduling["nice"]));
        block.put(&format!("{name} realtime priority"), number(&scheduling["real_time"]));
        block.put(&format!("{name} don't swap"), is_on(&global["no_swap"]));
        block.put_list(&format!("{name} CPU Affinity"), items(&scheduling["cpus"]).iter().map(text).collect());
    }
    let (most, delay) =
        (number(&global["vrrp_scheduling"]["most_auto"]), microseconds(&global["vrrp_scheduling"]["auto_delay"]));
    block.put_if(most > 0, "Max auto priority", most);
    block.put_if(delay != 1_000_000, "Min auto priority delay", format!("{delay} usecs"));
    let process = &global["process"];
    for (name, prefix) in [("Parent", ""), ("VRRP", "vrrp_"), ("LVS", "checker_"), ("BFD", "bfd_")] {
        block.put_given(&format!("{name} process name"), &process[format!("{prefix}process_name")]);
    }
    block.put_if(!process["umask"].is_null(), "umask", format!("0{:o}", number(&process["umask"])));
    for name in ["vrrp", "RFCv2", "RFCv3", "traps"] {
        block.put(&format!("SNMP {name}"), pick(&global["snmp"][name.to_lowercase()], "enabled", "disabled"));
    }
    block.put("SNMP socket", global["snmp"]["socket"].as_str().unwrap_or("default (unix:/var/agentx/master)"));
    let files = &global["files"];
    block.put_given("Config save dir", &files["config_save_dir"]);
    block.put_given("Reload_file", &files["reload_file"]);
    let schedule = text(&files["reload_time_file"]) + pick(&files["reload_repeat"], " (repeat)", "");
    block.put_if(!files["reload_time_file"].is_null(), "Reload time file", schedule);
    block.put_if(is_on(&files["data_use_instance"]), "Use instance name in data dumps", "yes");
}
