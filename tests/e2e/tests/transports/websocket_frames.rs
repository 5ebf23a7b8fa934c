//! Valid and invalid WebSocket frames.

use std::io::Write;

use natsd_e2e::{Client, Target, on_every_runtime, on_every_server};

use crate::websocket::{
    BINARY, CLOSE, COMPRESSED, CONTINUATION, FINAL, OFFER_DEFLATE, PING, PONG, TEXT, WebSocket,
    connect, deflate, dial, frame, launch,
};
use crate::{assert_round_trips, assert_slow_consumer_gets_err};

on_every_server!(
    messages_flow_in_both_directions,
    messages_are_compressed_if_negotiated,
    operations_can_span_frames_with_interleaved_pings,
    fragmented_compressed_message_is_reassembled_before_inflating,
    close_frame_is_echoed_even_without_a_status,
    no_masking_header_allows_unmasked_frames,
);
on_every_runtime!(
    invalid_frame_closes_with_protocol_error,
    close_frame_status_matches_close_reason,
    message_that_inflates_past_max_payload_is_rejected,
    invalid_deflate_data_is_rejected,
    messages_before_close_frame_are_processed,
    slow_consumer_gets_complete_messages_then_err,
    unwritten_bytes_count_toward_the_pending_total,
);

fn messages_flow_in_both_directions(target: Target) {
    let server = launch(target, "", "").start();
    let mut client = connect(&server, OFFER_DEFLATE);
    assert_round_trips(&mut client);
    server.client().publish("echo", "by TCP");
    assert_eq!(client.message().text(), "by TCP");
    assert_eq!(client.stream().inflated, 0);
}

fn messages_are_compressed_if_negotiated(target: Target) {
    let server = launch(target, "compression: true", "").start();
    let mut client = connect(&server, OFFER_DEFLATE);
    assert_round_trips(&mut client);
    assert!(client.stream().inflated > 1);
}

fn operations_can_span_frames_with_interleaved_pings(target: Target) {
    let server = launch(target, "", "").start();
    let mut socket = connect(&server, "").into_stream();
    socket.send([frame(TEXT, "SUB a 1\r\nPU"), frame(FINAL | PING, "there?")].concat());
    assert_eq!(socket.next_frame().unwrap(), (FINAL | PONG, b"there?".to_vec()));
    socket.send(frame(CONTINUATION, ""));
    socket.send(frame(FINAL | CONTINUATION, "B a 2\r\nh"));
    socket.send([frame(FINAL | PONG, ""), frame(FINAL | BINARY, "i\r\n")].concat());
    Client::from_stream(socket).expect("MSG a 1 2\r\nhi\r\n");
}

fn fragmented_compressed_message_is_reassembled_before_inflating(target: Target) {
    let server = launch(target, "compression: true", "").start();
    let mut socket = connect(&server, OFFER_DEFLATE).into_stream();
    let text = "abc".repeat(100);
    let message = deflate(format!("SUB a 1\r\nPUB a 300\r\n{text}\r\n"));
    let (first, rest) = message.split_at(5);
    let (second, third) = rest.split_at(9);
    socket.send(frame(COMPRESSED | BINARY, first));
    socket.send([frame(CONTINUATION, second), frame(FINAL | CONTINUATION, third)].concat());
    assert_eq!(Client::from_stream(socket).message().text(), text);
}

fn close_frame_is_echoed_even_without_a_status(target: Target) {
    let server = launch(target, "", "").start();
    for payload in [&b""[..], b"\x03\xe8", b"\x0f\xa0bye"] {
        let mut socket = connect(&server, "").into_stream();
        socket.send(frame(FINAL | CLOSE, payload));
        assert_eq!(socket.close_payload(), payload);
    }
    server.wait_for_nth_log("closed: Client Closed", 2);
}

fn invalid_frame_closes_with_protocol_error(target: Target) {
    let server = launch(target, "", "").start();
    let mut other_client = connect(&server, "");
    let cases = [
        ("unmasked", vec![FINAL | BINARY, 1, b'P']),
        ("reserved bit", frame(FINAL | 0x20 | BINARY, "P")),
        ("unknown opcode", frame(FINAL | 3, "P")),
        ("compressed", frame(FINAL | COMPRESSED | BINARY, deflate("P"))),
        ("stray continuation", frame(FINAL | CONTINUATION, "P")),
        ("nested message", [frame(BINARY, "P"), frame(BINARY, "I")].concat()),
        ("long ping", frame(FINAL | PING, [0; 126])),
        ("fragmented ping", frame(PING, "")),
        ("negative length", [&[FINAL | BINARY][..], &[0xff; 13]].concat()),
        ("half a status", frame(FINAL | CLOSE, [3])),
        ("reserved status", frame(FINAL | CLOSE, 1005u16.to_be_bytes())),
    ];
    for (name, frames) in &cases {
        let mut socket = connect(&server, "").into_stream();
        socket.send(frames);
        assert_eq!(socket.close_status(), 1002, "{name}");
    }
    server.wait_for_nth_log("closed: Read Error", cases.len() - 1);
    other_client.barrier();
}

fn close_frame_status_matches_close_reason(target: Target) {
    let mut server = launch(target, "", "max_payload: 10").start();
    for (input, status) in [("PUB a 11\r\n", 1009), ("NONSENSE\r\n", 1002)] {
        let mut socket = connect(&server, "").into_stream();
        socket.write_all(input.as_bytes()).unwrap();
        assert_eq!(socket.close_status(), status, "{input}");
    }
    let mut socket = connect(&server, "").into_stream();
    server.stop();
    assert_eq!(socket.close_payload(), b"\x03\xe9Server Shutdown");
}

fn no_masking_header_allows_unmasked_frames(target: Target) {
    let server = launch(target, "", "").start();
    let stream = dial(&server);
    let mut socket = WebSocket::open(stream, "Nats-No-Masking: true\r\n");
    socket.send(b"\x82\x06PING\r\n");
    Client::from_stream(socket).expect("PONG\r\n");
}

fn message_that_inflates_past_max_payload_is_rejected(target: Target) {
    let server = launch(target, "compression: true", "max_payload: 6000").start();
    let mut client = connect(&server, OFFER_DEFLATE);
    client.send("PONG\r\n".repeat(1000));
    client.barrier();
    let mut socket = client.into_stream();
    // The server rejects the message without waiting for its last fragment.
    socket.send(frame(COMPRESSED | BINARY, deflate("PONG\r\n".repeat(1_000_000))));
    assert_eq!(socket.close_status(), 1009);
    server.wait_for_log("read error: maximum payload exceeded");
}

fn invalid_deflate_data_is_rejected(target: Target) {
    let server = launch(target, "compression: true", "").start();
    let mut socket = connect(&server, OFFER_DEFLATE).into_stream();
    socket.send(frame(FINAL | COMPRESSED | BINARY, [0xff; 20]));
    assert_eq!(socket.close_status(), 1007);
}

fn messages_before_close_frame_are_processed(target: Target) {
    let server = launch(target, "compression: true", "").start();
    let mut subscriber = server.client();
    subscriber.subscribe("a 1");
    let long = "x".repeat(900_000);
    let frames = [
        frame(FINAL | COMPRESSED | BINARY, deflate(format!("PUB a {}\r\n{long}\r\n", long.len()))),
        frame(FINAL | BINARY, "PUB a 4\r\nlast\r\n"),
        frame(FINAL | CLOSE, ""),
    ];
    let mut socket = connect(&server, OFFER_DEFLATE).into_stream();
    socket.send(frames.concat());
    assert!(subscriber.message().text() == long);
    assert_eq!(subscriber.message().text(), "last");
}

fn slow_consumer_gets_complete_messages_then_err(target: Target) {
    let server = launch(target, "", "max_pending: 1MB").start();
    assert_slow_consumer_gets_err(&server, connect(&server, ""));
}

fn unwritten_bytes_count_toward_the_pending_total(target: Target) {
    let server = launch(target, "", "http_port: -1").start();
    crate::assert_transport_buffer_is_counted(&server, connect(&server, ""));
}
