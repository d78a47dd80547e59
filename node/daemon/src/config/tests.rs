use super::*;

const BASE: &str = "name = \"a\"\nmembers = [\"a\", \"b\", \"hub\"]\n";

fn load(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("node.toml");
    std::fs::write(&path, text).unwrap();
    let variables = Vec::from_iter(variables.iter().map(|&(k, v)| (k.into(), v.into())));
    Config::load_with(&path, &variables).map_err(|error| error.to_string())
}

#[test]
fn what_is_written_is_read_back() {
    let config = load(BASE, &[]).unwrap();
    assert_eq!(load(&toml::to_string(&config).unwrap(), &[]), Ok(config));
}

#[test]
fn variables_override_and_complete_the_file() {
    let config = load(
        &format!("{BASE}[parent]\nname = \"hub\""),
        &[
            ("SNAPTREE_NAME", "007"),
            ("SNAPTREE_MEMBERS", "007, hub"),
            ("SNAPTREE_CHILDREN", ""),
            ("SNAPTREE_PARENT__ADDRESS", "[::1]:7402"),
            ("SNAPTREE_MAX_PAYLOAD", "10"),
            ("SNAPTREE_ADMIN__FAULTS", "false"),
            ("SNAPTREE_LOG__FORMAT", "json"),
        ],
    )
    .unwrap();
    assert_eq!(config.members, ["007", "hub"]);
    assert_eq!(config.parent.unwrap().address, "[::1]:7402");
    assert_eq!((config.max_payload, config.admin.faults), (10, Some(false)));
    assert_eq!(config.log.format, LogFormat::Json);
}

#[test]
fn a_bad_variable_is_named_and_a_clients_is_ignored() {
    for (name, value, cause) in [
        ("SNAPTREE_STORGE", "sync", "did you mean `storage`?"),
        ("SNAPTREE_ADMIN__LISTN", "x", "did you mean `listen`?"),
        ("SNAPTREE_MAX_PAYLOAD", "1 mile", "is not a size"),
    ] {
        let error = load(BASE, &[(name, value)]).unwrap_err();
        assert!(error.contains(name) && error.contains(cause), "{error}");
    }
    assert!(load::is_override("SNAPTREE_NAME"));
    assert!(!load::is_override("SNAPTREE_CLIENT_TOKEN") && !load::is_override("SNAPTREE_BIN"));
}

#[test]
fn relative_paths_start_at_the_file() {
    let text = format!("{BASE}data_dir = \"data\"\nadmin.token_file = \"/etc/token\"");
    let config = load(&text, &[]).unwrap();
    let data_dir = config.data_dir.unwrap();
    assert!(data_dir.is_absolute() && data_dir.ends_with("data"));
    assert_eq!(config.admin.token_file, Some("/etc/token".into()));
}

#[test]
fn each_mistake_is_named() {
    let open = "admin.listen = '0.0.0.0:1'";
    for (line, cause) in [
        (
            "max_paylod = 1",
            "line 3: unknown key `max_paylod`; did you mean `max_payload`?",
        ),
        (
            "[admin]\nstorage = 'sync'",
            "line 4: unknown key `storage`; it belongs above",
        ),
        ("max_payload = 1.5", "line 3"),
        ("max_payload = 67108865", "1 to 67108864"),
        ("outbox_bytes = 0", "`outbox_bytes` is 0"),
        ("storage = 'disk'", "`sync`"),
        ("storage = 'sync'", "needs `data_dir`"),
        ("data_dir = ''", "`data_dir` is empty"),
        ("data_dir = \"C:\\temp\"", "single quotes"),
        ("children = ['hib']", "did you mean \"hub\"?"),
        ("children = ['a']", "already in `name`"),
        ("children = ['b', 'b']", "already in `children`"),
        (
            "parent = { name = 'b', address = 'http://b:1' }",
            "host:port",
        ),
        ("parent.name = 'b'", "address"),
        ("initial_members = ['a']", "keep one of them"),
        ("join_counter = 2", "means nothing beside `members`"),
        ("[[peers]]\nname = 'b'\naddress = 'b'", "`peers.address`"),
        (
            "peers = [{ name = 'b', address = 'b:1', cost = 0 }]",
            "`peers.cost` is 0",
        ),
        (
            "peers = [{ name = 'a', address = 'b:1' }]",
            "already in `name`",
        ),
        ("[peers]\nname = 'b'", "expected a list"),
        ("admin.listen = 'localhost:1'", "an IP address and a port"),
        ("messaging.faults = true", "use `admin.faults`"),
        ("links.token_file = 't'", "means nothing"),
        ("links.tls = { cert = 'c', key = 'k' }", "needs `ca`"),
        (
            "admin.tls = { cert = 'c', key = 'k', ca = 'a' }",
            "means nothing",
        ),
        ("metrics.token_file = 't'", "off without `listen`"),
        ("links.listen = '[::]:1'", "needs `links.tls`;"),
        (open, "needs `admin.tls` and `admin.token_file`"),
        (
            &format!("{open}\nadmin.token_file = 't'"),
            "needs `admin.tls`;",
        ),
        ("max_payload = '1,5 MB'", "is not a size"),
        ("inbox_bytes = -1", "is not a size"),
        ("heartbeat_ms = '5 GB'", "is not a time"),
        ("heartbeat_ms = '99 years'", "too large"),
        ("children = 'b'", "expected a list"),
        ("parent = 'hub'", "such as { name = \"hub\", address = "),
        (
            "messaging.listen = '127.0.0.1:7401'",
            "`messaging` and `admin` would both listen",
        ),
        ("log.level = 'loud'", "`log.level`"),
    ] {
        let error = load(&format!("{BASE}{line}"), &[]).unwrap_err();
        assert!(
            error.contains("node.toml") && error.contains(cause),
            "{line}: {error}"
        );
    }
    load(&format!("{BASE}{open}\nadmin.allow_insecure = true"), &[]).unwrap();
}

#[test]
fn sizes_times_and_words_are_read_as_people_write_them() {
    let text = "max_payload = '10MB'\nmax_frame_bytes = '1 MiB'\nidempotency_keys = '100,000'\n\
                heartbeat_ms = '5s'\nstorage = 'SYNC'\ndata_dir = 'd'";
    let config = load(
        &format!("{BASE}{text}"),
        &[("SNAPTREE_INBOX_BYTES", "1.5 gib")],
    )
    .unwrap();
    let sizes = [
        config.max_payload,
        config.max_frame_bytes,
        config.inbox_bytes,
    ];
    assert_eq!(sizes, [10_000_000, 1 << 20, 3 << 29]);
    assert_eq!(
        (config.heartbeat_ms, config.idempotency_keys),
        (5000, 100_000)
    );
    assert_eq!(
        (config.storage, config.warnings.len()),
        (StorageMode::Sync, 0)
    );
}

#[test]
fn a_tilde_is_the_home_directory_unless_a_store_lies_under_that_very_name() {
    let dir = tempfile::tempdir().unwrap();
    let (path, literal) = (dir.path().join("node.toml"), dir.path().join("~/data"));
    std::fs::write(
        &path,
        format!("{BASE}storage = 'sync'\ndata_dir = '~/data'"),
    )
    .unwrap();
    let data_dir = || Config::load_with(&path, &[]).unwrap().data_dir.unwrap();
    assert_eq!(data_dir(), std::env::home_dir().unwrap().join("data"));
    std::fs::create_dir_all(&literal).unwrap();
    std::fs::write(literal.join("store.db"), "").unwrap();
    assert_eq!(data_dir(), literal);
}

#[test]
fn without_members_any_name_may_be_a_neighbour_and_peers_may_come_from_a_variable() {
    let peers = r#"[{ name = "b", address = "b:1", cost = 5 }, { name = "c", address = "c:1" }]"#;
    let variables = [("SNAPTREE_PEERS", peers), ("SNAPTREE_CHILDREN", "*")];
    let wiring = load("name = 'a'", &variables).unwrap().wiring();
    assert_eq!(wiring.peers, [("b".to_owned(), 5), ("c".to_owned(), 1000)]);
    assert!(wiring.admits_any && wiring.children.is_empty());
    let error = load("name = 'a'", &[("SNAPTREE_PEERS", "b=b:1")]).unwrap_err();
    assert!(
        error.contains("SNAPTREE_PEERS") && error.contains("write it as"),
        "{error}"
    );
    assert!(
        load("name = 'a'\njoin_counter = 1", &[])
            .unwrap_err()
            .contains("odd")
    );
    assert!(
        load("name = 'a'\nchildren = ['b c']", &[])
            .unwrap_err()
            .contains("`children`")
    );
}
