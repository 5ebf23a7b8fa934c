//! An account JWT update that concerns more importers than one step refreshes.

use natsd_e2e::jwt::Operator;
use natsd_e2e::{Target, eventually, on_every_server};
use nkeys::KeyPair;
use serde_json::json;

use crate::jwt_users::{OperatorAdmin, user};

on_every_server!(changed_export_reaches_every_importer);

const IMPORTERS: usize = 80;

fn changed_export_reaches_every_importer(target: Target) {
    let (operator, exporter) = (Operator::new(), KeyPair::new_account());
    let importers: Vec<_> = (0..IMPORTERS).map(|_| KeyPair::new_account()).collect();
    let exporting =
        |subject| json!({"nats": {"exports": [{"subject": subject, "type": "stream"}]}});
    let import = json!({"subject": "news", "type": "stream", "account": exporter.public_key()});
    let mut accounts = vec![operator.account(&exporter, exporting("other"))];
    accounts.extend(
        importers.iter().map(|it| operator.account(it, json!({"nats": {"imports": [import]}}))),
    );
    let server = operator.start(target, &accounts);
    let mut publisher = user(&exporter, json!({})).connect(&server);
    let mut subscribers: Vec<_> =
        importers.iter().map(|it| user(it, json!({})).connect(&server)).collect();
    subscribers.iter_mut().for_each(|subscriber| subscriber.subscribe("news 1"));

    for (subject, copies) in [("news", 1), ("other", 0)] {
        operator.update(&server, &exporter, exporting(subject));
        eventually("every importer follows the export", || {
            publisher.publish("news", "");
            publisher.barrier();
            let received: Vec<_> = subscribers.iter_mut().map(|it| it.drain().len()).collect();
            received == [copies; IMPORTERS]
        });
    }
}
