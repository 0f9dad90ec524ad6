//! Evens out the ways in which keepalived's dump writes one thing.

/// One block's labels and values.
pub type Lines = Vec<(String, String)>;

pub fn find(lines: &Lines, wanted: &str) -> Option<String> {
    lines.iter().find(|(label, _)| label == wanted).map(|(_, value)| value.clone())
}

pub fn settled(kind: &str, mut lines: Lines) -> Lines {
    fill_in_defaults(kind, &mut lines);
    let has_relay = find(&lines, "Smtp server").is_some();
    let is_file_check = find(&lines, "Keepalive method").is_some_and(|method| method == "FILE_CHECK");
    lines.retain(|(label, value)| {
        let is_idle = ((label.starts_with("Smtp") || label.starts_with("Email")) && !has_relay)
            || (label == "Log all failures" && is_file_check);
        !is_idle && !is_usual(label, value)
    });
    for (label, _) in &mut lines {
        *label = label.replace(" (duplicates rs)", "");
    }
    lines
}

/// Gives each URL the virtualhost that applies to it.
pub fn with_hosts(lines: Lines, inherited: Option<String>) -> Lines {
    let usual = find(&lines, "Virtualhost").or(inherited).map(|host| host.trim_matches('\'').to_owned());
    let mut hosts = Vec::new();
    let mut others = Lines::new();
    for (label, value) in lines {
        match label.as_str() {
            "Virtualhost" => continue,
            "Virtual host" => {
                *hosts.last_mut().unwrap() = Some(value);
                continue;
            }
            "Checked url" => hosts.push(usual.clone()),
            _ => {}
        }
        others.push((label, value));
    }
    others.extend(hosts.into_iter().flatten().map(|host| ("Host".to_owned(), host)));
    others
}

/// These lines stand in some dumps and not in others, with the same meaning.
fn is_usual(label: &str, value: &str) -> bool {
    matches!(
        (label, value),
        ("nftables table name", "keepalived")
            | ("nftables base chain priority", "-1")
            | ("Email notification to", "")
            | ("Reply data len" | "LVS syncd syncid", "0")
            | ("Reply data mask", "no")
            | ("persistence granularity", "128")
            | ("Up debounce timer" | "Down debounce timer", "0us")
            | ("Max auto priority", "0" | "Disabled")
            | ("Min auto priority delay", "1000000 usecs")
            | ("Unicast checksum compatibility", "no")
            | ("umask", "0177")
            | ("Disable local IGMP", "no")
    )
}

/// The dump shows some values as 0, or not at all, where they follow from others.
fn fill_in_defaults(kind: &str, lines: &mut Lines) {
    let find = |wanted: &str| find(lines, wanted);
    let (label, value) = match kind {
        "script" if find("Timeout").unwrap() == "0 sec" => ("Timeout", find("Interval").unwrap()),
        "check" if find("timeout").is_some_and(|timeout| timeout == "0") => {
            let microseconds: f64 = find("Delay loop").unwrap().trim_end_matches(" us").parse().unwrap();
            ("timeout", (microseconds / 1e6).to_string())
        }
        _ => return,
    };
    lines.retain(|line| line.0 != label);
    lines.push((label.to_owned(), value));
}

/// Leaves out of a value what is state, or what the kernel's own listing shows better.
pub fn plain(label: &str, value: &str) -> String {
    let each = |shorten: fn(&str) -> String| value.split("; ").map(shorten).collect::<Vec<_>>().join("; ");
    match label {
        _ if label.ends_with("CPU Affinity") => value.trim().to_owned(),
        "Use VMAC" => value.split(", ").filter(|part| !part.starts_with("is_up")).collect::<Vec<_>>().join(", "),
        "Interface" => value.trim_end_matches(", xmit base i/f").rsplit(' ').next().unwrap().to_owned(),
        "MAC" => value.trim_end_matches(" (using VRID)").to_owned(),
        "Name" => value.trim_end_matches('.').to_owned(),
        "Multicast address" => value.split(',').next().unwrap().to_owned(),
        "Using src_ip" if !value.contains("from configuration") => "automatic".into(),
        "Virtual IP" | "Virtual IP Excluded" => each(|item| {
            let item = item.replace(" preferred_lft forever", "");
            let words = item.split(' ').filter(|word| !["set", "deprecated"].contains(word));
            words.map(|word| word.split('@').next().unwrap()).collect::<Vec<_>>().join(" ")
        }),
        "Virtual Routes" => each(|item| {
            let item = item.replace("via inet6", "via").replace("via inet", "via");
            let destination = item.split(' ').find(|word| word.contains(['.', ':']) || *word == "default");
            format!("{}{}", destination.unwrap_or_default(), options(&item, &["via", "dev", "table", "metric"]))
        }),
        "Virtual Rules" => each(|item| options(item, &["from", "to", "priority"])),
        _ => value.to_owned(),
    }
}

/// Those of a route's or rule's options that are named, in that order, and `no_track`.
fn options(item: &str, names: &[&str]) -> String {
    let words: Vec<&str> = item.split(' ').collect();
    let mut text = String::new();
    for name in names {
        for pair in words.windows(2).filter(|pair| pair[0] == *name) {
            text += &format!(" {name} {}", pair[1]);
        }
    }
    text + if words.contains(&"no_track") { " no_track" } else { "" }
}
