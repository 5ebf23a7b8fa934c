//! Validation of stream configurations that use counters, batches, schedules, mirrors or sources.

use natsd_e2e::{Api, Target, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{Fixture, code};

on_every_server!(
    conflicting_or_invalid_stream_settings_are_rejected,
    update_cannot_disable_schedules_or_counter_or_change_mirror,
    mirror_or_source_cycle_is_rejected
);

#[track_caller]
fn config_error(js: &mut Fixture, verb: &str, name: &str, mut settings: Value) -> u64 {
    settings["name"] = name.into();
    code(&js.call(&format!("STREAM.{verb}.{name}"), settings))
}

fn conflicting_or_invalid_stream_settings_are_rejected(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"max_msg_size": 100}));
    let origin = json!({"name": "S"});
    let own = json!({"name": "S", "consumer": {"name": "c", "deliver_subject": "to"}});
    let mut renamed = own.clone();
    renamed["subject_transforms"] = json!([{"src": "s.>", "dest": "x.>"}]);
    for (settings, error) in [
        (json!({"allow_msg_counter": true, "discard": "new"}), 10052),
        (json!({"allow_msg_counter": true, "allow_msg_ttl": true}), 10052),
        (json!({"allow_msg_counter": true, "retention": "interest"}), 10052),
        (json!({"allow_msg_schedules": true, "discard": "new"}), 10052),
        (json!({"allow_atomic": true, "persist_mode": "async"}), 10052),
        (json!({"mirror": origin, "subjects": ["x"]}), 10034),
        (json!({"mirror": origin, "sources": [origin]}), 10031),
        (json!({"mirror": origin, "first_seq": 5}), 10143),
        (json!({"mirror": origin, "max_msg_size": 10}), 10030),
        (json!({"mirror": origin, "allow_msg_counter": true}), 10173),
        (json!({"mirror": origin, "allow_atomic": true}), 10198),
        (json!({"mirror": origin, "allow_batched": true}), 10209),
        (json!({"mirror": origin, "allow_msg_schedules": true}), 10186),
        (json!({"sources": [origin], "allow_msg_schedules": true}), 10187),
        (json!({"sources": [origin], "max_msg_size": 10}), 10046),
        (json!({"sources": [origin, origin]}), 10140),
        (json!({"sources": [own, renamed]}), 10216),
    ] {
        assert_eq!(config_error(js, "CREATE", "X", settings.clone()), error, "{settings}");
    }
    let transforms = |list: Value| json!({"name": "S", "subject_transforms": list});
    for (source, mirror_error, source_error) in [
        (json!({"name": "a.b"}), 10142, 10141),
        (json!({"name": "S", "consumer": {"name": "c"}}), 10213, 10215),
        (json!({"name": "S", "filter_subject": "s.a", "subject_transforms": [{}]}), 10150, 10144),
        (json!({"name": "S", "filter_subject": "a..b"}), 10049, 10049),
        (transforms(json!([{"src": "a..b"}])), 10151, 10145),
        (transforms(json!([{"src": "s.*", "dest": "{{wildcard(2)}}"}])), 10154, 10146),
        (transforms(json!([{"src": "s.*"}, {"src": "s.a"}])), 10152, 10147),
        (json!({"name": "S", "external": {"api": "$JS.API"}}), 10021, 10021),
        (json!({"name": "S", "external": {"api": "a.*"}}), 10052, 10052),
        (json!({"name": "S", "external": {"api": "a", "deliver": "b.>"}}), 10024, 10024),
    ] {
        assert_eq!(
            config_error(js, "CREATE", "X", json!({"mirror": source})),
            mirror_error,
            "{source}"
        );
        assert_eq!(
            config_error(js, "CREATE", "X", json!({"sources": [source]})),
            source_error,
            "{source}"
        );
    }
}

fn update_cannot_disable_schedules_or_counter_or_change_mirror(target: Target) {
    let js = &mut Fixture::start(target);
    let created = js.create("S", json!({"allow_msg_schedules": true}));
    assert_eq!(created["config"]["allow_rollup_hdrs"], true);
    assert_eq!(config_error(js, "UPDATE", "S", json!({})), 10052);
    js.create("C", json!({"allow_msg_counter": true}));
    assert_eq!(config_error(js, "UPDATE", "C", json!({})), 10052);
    js.create("M", json!({"mirror": {"name": "S"}}));
    assert_eq!(config_error(js, "UPDATE", "M", json!({"mirror": {"name": "C"}})), 10055);
}

fn mirror_or_source_cycle_is_rejected(target: Target) {
    let js = &mut Fixture::start(target);
    assert_eq!(config_error(js, "CREATE", "A", json!({"mirror": {"name": "A"}})), 10052);
    assert_eq!(config_error(js, "CREATE", "A", json!({"sources": [{"name": "A"}]})), 10052);
    js.create("A", json!({"mirror": {"name": "B"}}));
    js.create("B", json!({"sources": [{"name": "C"}]}));
    assert_eq!(config_error(js, "CREATE", "C", json!({"sources": [{"name": "A"}]})), 10052);

    js.create_with_subjects("X", json!({"sources": [{"name": "Y", "filter_subject": "y.>"}]}));
    js.create_with_subjects("Y", json!({"sources": [{"name": "X", "filter_subject": "x.>"}]}));
    js.fill(&["x.1", "y.1"]);
    assert_eq!((js.wait_for_messages("X", 2).len(), js.wait_for_messages("Y", 2).len()), (2, 2));
}
