//! A hashed password or a signature leaves the single-thread server as a job, and the client's input waits.

use std::time::Duration;

use nats_core::{ConnectionId, Server, Task, Time};

const CONFIG: &str =
    "authorization { token: '$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu' }";
const NOW: Time = Time::UNIX_EPOCH;
const REFUSAL: &[u8] = b"-ERR 'Authorization Violation'\r\n";

fn server() -> Server {
    Server::new(CONFIG.parse().unwrap(), [1; 32], NOW).unwrap()
}

fn attempt(server: &mut Server, token: &str) -> ConnectionId {
    let id = server.accept(None, NOW);
    server.take_output(id, NOW);
    server.handle_input(
        id,
        format!("CONNECT {{\"auth_token\":\"{token}\"}}\r\nPING\r\n").as_bytes(),
        NOW,
    );
    id
}

/// Does the jobs, of which there is never more than one at a time, and counts them.
fn work(server: &mut Server) -> usize {
    let mut count = 0;
    while let Some(job) = server.poll_job() {
        assert!(server.poll_job().is_none());
        let Task::Compute(check) = job.task else { panic!("{job:?}") };
        server.handle_outcome(job.id, check.run(), NOW);
        count += 1;
    }
    count
}

#[test]
fn clients_with_the_same_secret_share_one_check() {
    let mut server = server();
    let clients = ["s3cret", "wrong", "s3cret", "wrong"].map(|token| attempt(&mut server, token));
    assert!(
        clients.iter().all(|&id| !server.wants_input(id) && server.take_output(id, NOW).is_empty())
    );
    assert_eq!(work(&mut server), 2);
    let admitted = b"+OK\r\nPONG\r\n";
    assert_eq!(
        clients.map(|id| server.take_output(id, NOW)),
        [admitted, REFUSAL, admitted, REFUSAL]
    );
}

#[test]
fn check_that_never_gets_its_turn_is_given_up() {
    let mut server = server();
    let [first, second] = ["s3cret", "wrong"].map(|token| attempt(&mut server, token));
    let deadline = server.poll_timeout().unwrap();
    assert_eq!(deadline, NOW + Duration::from_secs(30));
    server.handle_timeout(deadline);
    assert_eq!(server.take_output(second, deadline), REFUSAL);
    assert_eq!(work(&mut server), 1);
    assert!(server.wants_input(first));
}

#[test]
fn signature_is_checked_by_a_job_that_waits_behind_no_hash() {
    let hash = CONFIG.split('\'').nth(1).unwrap();
    let key = "UAAACAQDAQCQMBYIBEFAWDANBYHRAEISCMKBKFQXDAMRUGY4DUPB63NN";
    let users = format!("[{{ user: ann, password: '{hash}' }}, {{ nkey: {key} }}]");
    let options = format!("authorization {{ users: {users} }}").parse().unwrap();
    let mut server = Server::new(options, [1; 32], NOW).unwrap();
    let logins = [r#""user":"ann","pass":"s3cret""#, &format!(r#""nkey":"{key}","sig":"AAAA""#)];
    let [(ann, _slow), (forger, job)] = logins.map(|login| {
        let id = server.accept(None, NOW);
        server.take_output(id, NOW);
        server.handle_input(id, format!("CONNECT {{{login}}}\r\n").as_bytes(), NOW);
        (id, server.poll_job().unwrap())
    });
    assert_eq!(server.take_output(forger, NOW), b"");

    let Task::Compute(check) = job.task else { panic!("{job:?}") };
    server.handle_outcome(job.id, check.run(), NOW);
    assert_eq!(server.take_output(forger, NOW), REFUSAL);
    assert!(server.is_open(ann) && !server.wants_input(ann));
}

#[test]
fn reload_to_another_hash_has_the_admitted_checked_again() {
    let mut server = server();
    let client = attempt(&mut server, "s3cret");
    work(&mut server);
    server.take_output(client, NOW);
    server.reload(&CONFIG.replace("NXu", "NYu").parse().unwrap(), NOW).unwrap();
    assert_eq!(work(&mut server), 1);
    assert_eq!(server.take_output(client, NOW), REFUSAL);
}
