openapi: 3.1.0
info:
  title: holdfast
  version: "1"
  license: {name: MIT, identifier: MIT}
  description: |
    JSON over HTTP on control.sock in the state directory. The peer's uid decides access; see api.md.
    A request with an unknown field is refused. Replies may gain fields, so ignore those you do not know.
servers:
  - url: http://holdfast
    description: Any host name will do, as in `curl --unix-socket DIR/control.sock http://holdfast/v1/status`.

paths:
  /v1/ensure:
    post:
      operationId: ensure
      summary: Return once the ID is usable, spawning it only if it is provably absent
      description: |
        A child that does not come up is an outcome, with status 200. Hanging up does not end the attempt.
        A member of the access group may send only `id`, `timeout` and `existing`, for a declared service.
      requestBody: {$ref: "#/components/requestBodies/Ensure"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/wake/{id}:
    get:
      operationId: wake
      summary: Ensure an instance of a declared service for a reverse proxy, which reads only the status and headers
      description: Open to members of the access group. The instance must match the service's `instance_pattern`. See gateway.md.
      parameters:
        - {name: id, in: path, required: true, schema: {$ref: "#/components/schemas/ID"}}
        - {name: existing, in: query, description: Refuse an ID that has never run., schema: {type: boolean}}
        - {name: timeout, in: query, description: How long to wait; by default 45s., schema: {$ref: "#/components/schemas/Duration"}}
      responses:
        "204":
          description: The ID is usable.
          headers:
            Holdfast-Upstream: {description: "`HOST:PORT`, or `unix:PATH`.", schema: {type: string}}
        default:
          description: A refusal that a client may be shown, as text. Only a bad parameter or denied access is JSON.
          headers:
            Holdfast-Reason: {description: A stable word for the cause., schema: {type: string}}
          content:
            text/plain: {schema: {type: string}}
            application/json: {schema: {type: object, required: [error], properties: {error: {$ref: "#/components/schemas/Error"}}}}
  /v1/gateway:
    get:
      operationId: gateway
      summary: Open the line on which a gateway hears of stops
      description: Open to members of the access group, and only for `holdfast gateway`. It needs the header `Upgrade` with the value `holdfast-gateway`.
      responses:
        "101": {description: The connection now carries notices.}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/start:
    post:
      operationId: start
      summary: Record an order on disk, which the daemon retries until the ID is ready
      requestBody: {$ref: "#/components/requestBodies/Ensure"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/restart:
    post:
      operationId: restart
      summary: Stop the ID, then ensure it
      requestBody: {$ref: "#/components/requestBodies/Ensure"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/stop:
    post:
      operationId: stop
      summary: Withdraw the ID's order, and return once its tree is seen gone or its lock is retained
      requestBody: {$ref: "#/components/requestBodies/ID"}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/disable:
    post:
      operationId: disable
      summary: Stop the ID, and keep it from being started until it is enabled
      description: The outcome is that of a stop. An ensure is then `occupied`, with the reason `disabled`.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/DisableRequest"}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/enable:
    post:
      operationId: enable
      summary: Let a disabled ID start again
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/IDRequest"}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/remove:
    post:
      operationId: remove
      summary: Stop the ID and forget it, with no start in between
      description: With any outcome but `removed`, or an error, the ID stays down and the daemon goes on trying, unless another host holds it.
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/RemoveRequest"}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/as-service:
    post:
      operationId: asService
      summary: Say how the service of an ID is run, for the exec that holds that ID
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/IDRequest"}}
      responses:
        "200": {description: Its user and directory have been made., content: {application/json: {schema: {$ref: "#/components/schemas/ServiceTerms"}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/exec:
    post:
      operationId: exec
      summary: Make the calling process the ID's one process
      description: The outcome is `running` if the caller now holds the ID, which it does until it ends.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [id]
              properties:
                id: {$ref: "#/components/schemas/ID"}
                scope: {type: string, enum: [host, fleet]}
                wait: {type: boolean, description: Queue for the ID while it is taken.}
                timeout: {$ref: "#/components/schemas/Duration", description: Leave the queue after so long.}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/resolve:
    post:
      operationId: resolve
      summary: Try to end the retention of a lock
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ResolveRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/prune:
    post:
      operationId: prune
      summary: Forget the given IDs, or all that are dormant and have no order
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                ids: {$ref: "#/components/schemas/IDs"}
                older_than: {$ref: "#/components/schemas/Duration", description: "Only IDs that have been dormant for longer, also those with an idle timeout."}
                dry_run: {type: boolean, description: "List them, and forget nothing."}
      responses:
        "200":
          description: The IDs that were forgotten.
          content: {application/json: {schema: {type: object, required: [ids], properties: {ids: {$ref: "#/components/schemas/IDs"}}}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/wait:
    post:
      operationId: wait
      summary: Block until the ID's status satisfies a predicate
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/WaitRequest"}}}
      responses:
        "200":
          description: The ID's status when the wait ended.
          content: {application/json: {schema: {$ref: "#/components/schemas/Waited"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/status:
    get:
      operationId: status
      summary: Report on the given IDs, or on all
      description: Open to members of the access group.
      parameters:
        - {name: id, in: query, description: May be repeated., schema: {$ref: "#/components/schemas/IDs"}}
        - {name: usage, in: query, description: Add the memory and CPU time of each live ID., schema: {type: boolean}}
      responses:
        "200":
          description: An ID that has never run is dormant.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/logs:
    get:
      operationId: logs
      summary: Read what the processes of an ID, or of a service's IDs, wrote
      parameters:
        - {name: id, in: query, description: Give either this or `service`., schema: {$ref: "#/components/schemas/ID"}}
        - {name: service, in: query, description: "Read all its IDs. Each line is `ID | TEXT`, with control characters escaped.", schema: {type: string}}
        - {name: format, in: query, description: "`json` needs `service`, and gives an object for each line.", schema: {type: string, enum: [text, json], default: text}}
        - {name: lines, in: query, description: Begin with this many last lines of each ID., schema: {type: integer, minimum: 0}}
        - {name: timestamps, in: query, description: Begin each line with its approximate time., schema: {type: boolean}}
        - {name: since, in: query, description: "Leave out what is older than this duration, or this time.", schema: {type: string}}
        - $ref: "#/components/parameters/follow"
      responses:
        "200":
          description: The output.
          content:
            text/plain: {schema: {type: string}}
            application/x-ndjson: {schema: {$ref: "#/components/schemas/OutputLine"}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events:
    get:
      operationId: events
      summary: Read the history of one ID or run, of a service, or of everything
      parameters:
        - {name: id, in: query, schema: {$ref: "#/components/schemas/ID"}}
        - {name: service, in: query, description: "Read the events of all its IDs, in place of `id`.", schema: {type: string}}
        - {name: lines, in: query, description: Begin with this many last events., schema: {type: integer, minimum: 0}}
        - {name: since, in: query, description: "Leave out what is older than this duration, or this time.", schema: {type: string}}
        - $ref: "#/components/parameters/follow"
      responses:
        "200":
          description: One event on each line.
          content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Event"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /metrics:
    get:
      operationId: metrics
      summary: Read the metrics, in Prometheus's text format
      description: Open to members of the access group. monitoring.md lists them.
      responses:
        "200": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/facilities:
    get:
      operationId: facilities
      summary: Have the daemon try the kernel's facilities
      responses:
        "200":
          description: What it has found.
          content: {application/json: {schema: {$ref: "#/components/schemas/Facilities"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/reload:
    post:
      operationId: reload
      summary: Reread the service files
      description: A mistake in a file is refused as `invalid`, and the last good configuration stays in force.
      responses:
        "200":
          description: The services now declared.
          content: {application/json: {schema: {$ref: "#/components/schemas/Reloaded"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/shutdown:
    post:
      operationId: shutdown
      summary: End the daemon, by default leaving children running
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/ShutdownRequest"}}}
      responses:
        "200":
          description: Sent just before the daemon exits.
          content: {application/json: {schema: {$ref: "#/components/schemas/Farewell"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/fleet:
    get:
      operationId: fleetStatus
      summary: List a fleet's hosts, and one page of its IDs
      parameters:
        - {name: after, in: query, schema: {type: string}, description: The `next` of the page before.}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 1000}}
      responses:
        "200":
          description: Only the first page has the hosts.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetStatus"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/fence:
    post:
      operationId: fleetFence
      summary: Run the fence command against a host, and if it exits 0 release the claims made before
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/FenceRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Freed"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/attest:
    post:
      operationId: fleetAttest
      summary: Release a host's claims on an operator's word, unless it is heard from
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/AttestRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/Freed"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/homes:
    get:
      operationId: fleetHomes
      summary: List the IDs whose home is a host, a page at a time
      parameters:
        - {name: host, in: query, schema: {type: string}, description: By default this one.}
        - {name: after, in: query, schema: {type: string}, description: The `next` of the page before.}
      responses:
        "200":
          description: One page, which may be empty though more follow.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetHomes"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/here:
    get:
      operationId: fleetHere
      summary: List the fleet's IDs that run on this host, claimed or not, or that it is due to start
      responses:
        "200":
          description: All of them.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetHere"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/move:
    post:
      operationId: fleetMove
      summary: Stop an ID, copy its data and give it to another host
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/MoveRequest"}}}
      responses:
        "200":
          description: The outcome is `moved`, or `stopped` for an ID of no service, or else says what is in the way.
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/cordon:
    post:
      operationId: fleetCordon
      summary: Have this host take no new IDs
      responses:
        "200":
          description: This host.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetHost"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/uncordon:
    post:
      operationId: fleetUncordon
      summary: Let this host take new IDs again
      responses:
        "200":
          description: This host.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetHost"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/forget:
    post:
      operationId: fleetForget
      summary: Retire a host that holds nothing
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ForgetRequest"}}}
      responses:
        "200":
          description: The host that is forgotten.
          content: {application/json: {schema: {$ref: "#/components/schemas/ForgetRequest"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/withdraw:
    post:
      operationId: fleetWithdraw
      summary: Ask no more of a service than the hosts' files do
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/WithdrawRequest"}}}
      responses:
        "200":
          description: What the service is now.
          content: {application/json: {schema: {$ref: "#/components/schemas/FleetService"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/fleet/restored:
    post:
      operationId: fleetRestored
      summary: Freeze new claims until every host has re-asserted its own
      requestBody:
        required: true
        description: Hosts to wait for besides those that etcd knows.
        content: {application/json: {schema: {$ref: "#/components/schemas/AwaitedHosts"}}}
      responses:
        "200":
          description: Every host that is waited for.
          content: {application/json: {schema: {$ref: "#/components/schemas/AwaitedHosts"}}}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/runs:
    post:
      operationId: startRun
      summary: Freeze a flow and begin to run it
      parameters: [$ref: "#/components/parameters/traceparent"]
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/RunRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/RunStarted"}
        default: {$ref: "#/components/responses/Refusal"}
    get:
      operationId: listRuns
      summary: List the runs
      parameters:
        - {name: label, in: query, description: "K=V. A run must have every one.", schema: {$ref: "#/components/schemas/Strings"}}
        - {name: state, in: query, description: A run must be in one of them., schema: {$ref: "#/components/schemas/Strings"}}
      responses:
        "200":
          description: Oldest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/RunListing"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/purge:
    post:
      operationId: purgeRuns
      summary: Delete the given runs, or all that have ended
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/PurgeRequest"}}}
      responses:
        "200":
          description: The runs that were deleted.
          content: {application/json: {schema: {$ref: "#/components/schemas/Purged"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}:
    get:
      operationId: showRun
      summary: Show a run and its steps
      description: A trace ID may stand for the run.
      parameters: [$ref: "#/components/parameters/run"]
      responses:
        "200":
          description: The run.
          content: {application/json: {schema: {$ref: "#/components/schemas/RunDetail"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}/watch:
    get:
      operationId: watchRun
      summary: Follow a run until it ends
      parameters: [$ref: "#/components/parameters/run"]
      responses:
        "200":
          description: One update on each line; the first has the whole run. If it stops before the run has ended, ask again.
          content: {application/jsonl: {schema: {$ref: "#/components/schemas/RunUpdate"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}/logs:
    get:
      operationId: stepLogs
      summary: Read the output of a task or gate
      parameters:
        - $ref: "#/components/parameters/run"
        - {name: step, in: query, required: true, schema: {type: string}}
        - {name: attempt, in: query, description: By default the latest., schema: {type: integer, minimum: 0}}
      responses:
        "200":
          description: What the step has written so far.
          content: {application/json: {schema: {$ref: "#/components/schemas/StepLogs"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}/graph:
    get:
      operationId: drawRun
      summary: Draw a run's graph, coloured by state
      parameters:
        - $ref: "#/components/parameters/run"
        - {name: format, in: query, schema: {type: string, enum: [dot, mermaid], default: dot}}
      responses:
        "200": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}/cancel:
    post:
      operationId: cancelRun
      summary: Order a run to stop
      parameters:
        - $ref: "#/components/parameters/run"
        - {name: force, in: query, description: Stop its on_cancel handlers too., schema: {type: boolean}}
      responses:
        "200":
          description: The run, which may not have ended yet.
          content: {application/json: {schema: {$ref: "#/components/schemas/RunSummary"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/runs/{run}/retry:
    post:
      operationId: retryRun
      summary: Begin a new run that reuses what succeeded in this one
      description: A run has one line of retries. If the latest has not ended, or has completed and nothing is to be redone, it is the answer.
      parameters: [$ref: "#/components/parameters/run", $ref: "#/components/parameters/traceparent"]
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/RetryRequest"}}}
      responses:
        "200": {$ref: "#/components/responses/RunStarted"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/callbacks/{callback}:
    post:
      operationId: completeCallback
      summary: Record the result or the progress of an async task
      description: Also served over TCP, where a `callbacks` block says. The body may be 1 MiB.
      security: [callbackToken: []]
      parameters:
        - {name: callback, in: path, required: true, description: The task's $HOLDFAST_CALLBACK_ID., schema: {type: string}}
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/CallbackAnswer"}}}
      responses:
        "200":
          description: Sent once the result is on disk.
          content: {application/json: {schema: {$ref: "#/components/schemas/CallbackReceipt"}}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/handles/{handle}:
    get:
      operationId: glimpseRun
      summary: Read a run's state and outputs
      description: Also served over TCP, where a `callbacks` block says, to whoever has the handle.
      parameters:
        - {name: handle, in: path, required: true, schema: {type: string}}
      responses:
        "200":
          description: All that a handle gives.
          content: {application/json: {schema: {$ref: "#/components/schemas/RunGlimpse"}}}
        default: {$ref: "#/components/responses/Refusal"}

components:
  securitySchemes:
    callbackToken: {type: http, scheme: bearer, description: The task's $HOLDFAST_CALLBACK_TOKEN.}

  parameters:
    follow: {name: follow, in: query, description: Keep sending until either side leaves., schema: {type: boolean, default: false}}
    run: {name: run, in: path, required: true, schema: {type: string}}
    traceparent: {name: traceparent, in: header, description: A W3C trace context to join., schema: {type: string}}

  requestBodies:
    Ensure:
      required: true
      content: {application/json: {schema: {$ref: "#/components/schemas/EnsureRequest"}}}
    ID:
      required: true
      content: {application/json: {schema: {type: object, required: [id], properties: {id: {$ref: "#/components/schemas/ID"}}}}}

  responses:
    Result:
      description: The outcome, which may be a failure of the child.
      content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
    Freed:
      description: The IDs that were released.
      content: {application/json: {schema: {$ref: "#/components/schemas/Freed"}}}
    RunStarted:
      description: The run is on disk.
      content: {application/json: {schema: {$ref: "#/components/schemas/RunStarted"}}}
    Text:
      description: Plain text.
      content: {text/plain: {schema: {type: string}}}
    Refusal:
      description: |
        400 invalid, 403 denied, 404 unknown-id or not-found, 409 conflict, 413 too-large,
        429 rate-limited, 500 internal, 503 unavailable.
      headers:
        Holdfast-Version: {description: The daemon's version., schema: {type: string}}
      content: {application/json: {schema: {type: object, required: [error], properties: {error: {$ref: "#/components/schemas/Error"}}}}}

  schemas:
    ID:
      type: string
      minLength: 1
      description: 1 to 255 bytes of UTF-8 with no control characters, normalised to NFC.
    IDs: {type: array, items: {$ref: "#/components/schemas/ID"}}
    Duration: {type: string, examples: [500ms, 30s, 1h30m, 75min, 2d]}
    Time: {type: string, format: date-time}
    Strings: {type: array, items: {type: string}}
    Environ:
      type: string
      contentEncoding: base64
      description: Replaces the small default environment. K=V entries, each ended by a NUL.

    Error:
      type: object
      required: [kind, message]
      properties:
        kind: {type: string, enum: [invalid, too-large, unknown-id, not-found, conflict, denied, rate-limited, unavailable, internal]}
        message: {type: string, description: For a person; its wording may change.}

    EnsureRequest:
      type: object
      description: With no command it means the service that matches the ID, else what the ID last ran; other fields override that.
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        # Generated from internal/lang/keys by `make docs`.
        command: {$ref: "#/components/schemas/Strings", description: "The program and its arguments, as a list. No shell reads it."}
        socket: {type: string, description: "Where the program listens; at most 107 bytes. The path must be absolute. Default: a short path in the state directory."}
        port: {type: [string, integer], description: "`\"auto\"` or a number: a [port](lifecycle.md#ports) on 127.0.0.1 for the program, also in `$PORT`."}
        ready: {type: string, description: "How to tell that the program is usable: `\"socket\"`, `\"tcp:HOST:PORT\"`, `\"http:/PATH\"`, `\"notify\"` (sd_notify), `\"check:SHELL-COMMAND\"` or `\"none\"`. Default: a listener of its own on `port`, or else on `socket`."}
        ready_timeout: {$ref: "#/components/schemas/Duration", default: "30s", description: "How long a start may take before the program is told to stop."}
        kill_grace: {$ref: "#/components/schemas/Duration", default: "10s", description: "How long the program may take to exit, once told to, before the lock is retained."}
        stop_signal: {type: string, default: "TERM", description: "The signal that tells the program to stop, by name or number."}
        stop_mode: {type: string, enum: [tree, main], default: "tree", description: "Who gets the stop signal: every process at once, or the leader first and the rest after it has gone."}
        stop_command: {$ref: "#/components/schemas/Strings", description: "Asks a ready program to stop, with its pid in `$MAINPID`. The stop signal follows only if that does not work."}
        force_kill: {type: boolean, default: true, description: "Send SIGKILL halfway through `kill_grace`."}
        launcher: {type: boolean, default: false, description: "The command starts the real process elsewhere, as `docker run -d` does, so its exit 0 proves nothing."}
        cwd: {type: string, description: "The working directory. The path must be absolute. Default: `data_dir`, else the user's home."}
        env: {type: object, additionalProperties: {type: string}, description: "`{ NAME = \"value\" }`, added to a small fixed environment."}
        env_file: {type: string, description: "A [file](usage.md#environment-files) of `NAME=value` lines, read at each start. `env` outweighs it. The path must be absolute."}
        pre_start: {$ref: "#/components/schemas/Strings", description: "Runs [before](usage.md#preparing-a-start) each start, under the ID's lock, and must exit 0."}
        umask: {type: string, default: "022", description: "The mask for the modes of new files, in octal."}
        restart: {type: string, enum: [never, on-failure, always], default: "never", description: "When to start the program again after it ends, with backoff."}
        idle_timeout: {$ref: "#/components/schemas/Duration", description: "Stop the program when it has been [idle](lifecycle.md#stopping-when-idle) for so long."}
        busy_check: {type: string, description: "A line of shell that puts off an idle stop or an eviction by exiting 0."}
        health_check: {type: string, description: "`\"http:/PATH\"` or `\"check:SHELL-COMMAND\"`: stop the program if it is not [healthy](lifecycle.md#health)."}
        health_interval: {$ref: "#/components/schemas/Duration", default: "10s", description: "The pause between two health checks, and the time that each has."}
        health_failures: {type: integer, default: 3, description: "How many checks in a row must fail."}
        watchdog: {$ref: "#/components/schemas/Duration", description: "Stop the program if it sends no `WATCHDOG=1` to `$NOTIFY_SOCKET` for so long."}
        memory_max: {type: string, description: "The [limit](lifecycle.md#limits) on the tree's memory, such as `\"512MiB\"`."}
        cpu_max: {type: string, description: "The limit on its CPU time: `\"50%\"` of one CPU, or a number of CPUs such as `1.5`."}
        tasks_max: {type: integer, description: "The limit on its processes and threads."}
        scope: {type: string, enum: [host, fleet], default: "host", description: "Where the ID has at most one process: on this host, or on all those of its [fleet](fleet.md)."}
        # End of the generated keys.
        verbatim: {type: boolean, description: "Leave {socket} in the command as it is; otherwise it stands for the socket's path."}
        environ: {$ref: "#/components/schemas/Environ"}
        timeout: {$ref: "#/components/schemas/Duration", description: The caller's patience only; the attempt goes on.}
        existing: {type: boolean, description: "Refuse an ID that has never run, as unknown-id."}
        anywhere: {type: boolean, description: "The caller can go to another host of the fleet, so one that is full or cordoned may answer elsewhere, naming a host with room."}
        ephemeral: {type: boolean, description: "Store neither the command nor its routine events, and prune the ID only when it is named."}

    ResolveRequest:
      type: object
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        kill: {type: boolean, description: Send SIGKILL to the tree first.}
        attest: {type: string, description: "The operator's recorded word that nothing runs, and why."}

    Result:
      type: object
      required: [id, outcome, spawned, managed, timed_out]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        outcome: {type: string, enum: [ready, running, exited, start-failed, retained, occupied, pending, ordered, stopped, released, enabled, removed, moved]}
        spawned: {type: boolean, description: The attempt that this caller began or joined spawned a process.}
        managed: {type: boolean, description: False for a server that holdfast found but did not start.}
        pid: {type: integer}
        socket: {type: string}
        address: {type: string, description: "HOST:PORT, for an ID with a port or with TCP readiness."}
        idle_timeout: {$ref: "#/components/schemas/Duration"}
        port: {type: integer, description: Set only by the option of that name.}
        generation: {type: integer, description: Rises with each spawn.}
        resumed: {type: boolean, description: The ID had been ready before this generation.}
        timed_out: {type: boolean, description: ready_timeout passed first.}
        exit_code: {type: [integer, "null"]}
        signal: {type: [string, "null"]}
        cause: {type: string, enum: [idle, evicted, unhealthy, oom, taken], description: "Why it ended, if holdfast or the kernel chose that."}
        output: {$ref: "#/components/schemas/Strings", description: The last lines of a child that exited.}
        lock_path: {type: string}
        retained: {$ref: "#/components/schemas/Retention"}
        host: {type: string, description: The other host of a fleet that holds the ID.}
        gateway: {type: string, description: Where that host's gateway is reached.}
        reason: {type: string, description: A stable word for the cause of a failure., examples: [crash-loop, unreachable, held, locked]}
        message: {type: string}
        warning: {type: string}

    Exit:
      type: object
      description: With both null, nobody saw the status.
      required: [exit_code, signal]
      properties:
        exit_code: {type: [integer, "null"]}
        signal: {type: [string, "null"], examples: [KILL]}
        cause: {type: string, enum: [idle, evicted, unhealthy, oom, taken], description: "Why it ended, if holdfast or the kernel chose that."}

    Retention:
      type: object
      required: [reason, error, since, alive]
      properties:
        reason: {type: string, enum: [kill-unconfirmed, observe-failed, record-unreadable, foreign-host, other-namespace, release-failed, host-silent]}
        error: {type: string}
        since: {$ref: "#/components/schemas/Time"}
        ready_timeout: {$ref: "#/components/schemas/Duration"}
        kill_grace: {$ref: "#/components/schemas/Duration"}
        alive: {type: boolean, description: A process of the ID can be seen now.}
        cannot_tell: {type: string, description: "Why that could not be found out; alive is then no answer."}

    Status:
      type: object
      required: [daemon, ids]
      properties:
        daemon: {$ref: "#/components/schemas/Daemon"}
        ids: {type: array, items: {$ref: "#/components/schemas/Entry"}}

    Daemon:
      type: object
      required: [pid, version, tracking, config]
      properties:
        pid: {type: integer}
        version: {type: string}
        tracking: {type: string, enum: [cgroup, process]}
        config: {type: string, description: Where it reads service files.}
        unresponsive: {type: boolean, description: "Only from `holdfast status`: the daemon runs but has not answered, so at most its pid is known."}

    Entry:
      type: object
      required: [id, state, pid, socket, lock_path, lock_held, since, generation, last_exit]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        state: {type: string, enum: [dormant, starting, ready, running, unreachable, stopping, backoff, retained]}
        pid: {type: integer, description: 0 if there is none.}
        socket: {type: string}
        lock_path: {type: string}
        lock_held: {type: boolean}
        since: {$ref: "#/components/schemas/Time"}
        generation: {type: integer}
        last_exit: {oneOf: [$ref: "#/components/schemas/Exit", type: "null"]}
        retained: {$ref: "#/components/schemas/Retention"}
        address: {type: string, description: "HOST:PORT, for an ID with a port or with TCP readiness."}
        idle_timeout: {$ref: "#/components/schemas/Duration"}
        last_used: {$ref: "#/components/schemas/Time", description: When this daemon last saw a live ID ensured or connected to.}
        usage: {$ref: "#/components/schemas/Usage"}
        requires: {type: array, items: {$ref: "#/components/schemas/ID"}, description: The IDs that a live one needs.}
        scope: {type: string, enum: [fleet], description: "It is live under a claim in the fleet, or is named and would be."}
        host: {type: string, description: "The other host of a fleet that holds an ID which is named, or is its home."}
        outdated: {type: boolean, description: Its service has been changed or removed since it started.}
        data_dir: {type: string, description: "The one that it last ran with, or for an ID that is named would run with."}
        disabled: {$ref: "#/components/schemas/Disabled"}
        removing: {type: boolean, description: "Its removal has begun. If that is stuck, `detail` says why."}
        detail: {type: string, description: "What the ID is waiting for, or what is wrong with it."}

    Disabled:
      type: object
      required: [reason, since]
      properties:
        reason: {type: string}
        since: {$ref: "#/components/schemas/Time"}

    IDRequest:
      type: object
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}

    DisableRequest:
      type: object
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        reason: {type: string, description: At most 1000 bytes.}

    RemoveRequest:
      type: object
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        data: {type: boolean, description: Delete the data directory that is recorded for it.}

    ServiceTerms:
      type: object
      required: [environ, cwd, umask, uid, gid, groups, no_new_privs]
      properties:
        environ: {type: string, description: "Base64 of NAME=VALUE entries, each ended by a NUL."}
        cwd: {type: string}
        umask: {type: integer}
        uid: {type: integer}
        gid: {type: integer}
        groups: {type: array, items: {type: integer}}
        no_new_privs: {type: boolean}

    Usage:
      type: object
      required: [memory_bytes, cpu_seconds]
      properties:
        memory_bytes: {type: integer}
        cpu_seconds: {type: number}
        connections: {type: integer, description: "Those to its socket and port, open or queued. Absent if they could not be counted."}

    OutputLine:
      type: object
      required: [id, line]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        line: {type: string}
        time: {$ref: "#/components/schemas/Time"}
        partial: {type: boolean, description: "No newline came after it, and the ID's next line continues it."}

    Event:
      type: object
      required: [time, type]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        type: {type: string, examples: [process.ready, lock.released, lock.retained, dag.task.started]}
        id: {$ref: "#/components/schemas/ID"}
        observation: {type: string, description: What justified a release.}
        pid: {type: integer}
        generation: {type: integer}
        elapsed: {$ref: "#/components/schemas/Duration"}
        run: {type: string}
        formula: {type: string}
        step: {type: string}
        detail: {type: string}

    WaitRequest:
      type: object
      required: [id, until]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        until: {type: string, description: "A predicate, as in flow-language.md."}
        timeout: {$ref: "#/components/schemas/Duration", default: 5m}

    Waited:
      allOf:
        - $ref: "#/components/schemas/Entry"
        - type: object
          required: [outcome]
          properties:
            outcome: {type: string, enum: [satisfied, pending]}
            message: {type: string}

    Facilities:
      type: object
      required: [missing]
      properties:
        missing:
          type: object
          description: For each facility that was tried, why it is missing, or "" if it works.
          additionalProperties: {type: string}

    Reloaded:
      type: object
      required: [services]
      properties:
        services: {$ref: "#/components/schemas/Strings"}
        warning: {type: string}

    ShutdownRequest:
      type: object
      properties:
        stop_all: {type: boolean, description: Stop every child first. Orders are kept.}

    Farewell:
      type: object
      required: [pid, retained]
      properties:
        pid: {type: integer}
        retained: {type: array, items: {$ref: "#/components/schemas/Result"}, description: The IDs that were not seen to stop.}

    FleetStatus:
      type: object
      required: [name, frozen, ids]
      properties:
        name: {type: string, description: This host's.}
        problem: {type: string, description: Why this host has not joined.}
        frozen: {type: boolean, description: Some host is awaited after a restore.}
        hosts: {type: array, items: {$ref: "#/components/schemas/FleetHost"}}
        services: {type: array, items: {$ref: "#/components/schemas/FleetService"}}
        disabled: {$ref: "#/components/schemas/Strings", description: "Up to 1,000 of the IDs that are."}
        uncompacted: {type: boolean, description: etcd keeps more than a million revisions.}
        ids: {type: array, items: {$ref: "#/components/schemas/FleetClaim"}}
        next: {type: string, description: Absent on the last page.}
    FleetHost:
      type: object
      required: [name, state, ids]
      properties:
        name: {type: string}
        state: {type: string, enum: [alive, silent, freed]}
        gateway: {type: string}
        heard: {type: string, format: date-time, description: "Its last heartbeat, by its own clock."}
        ids: {type: integer}
        homes: {type: integer, description: How many IDs have their home on it.}
        cordoned: {type: boolean}
        outdated: {type: boolean, description: It runs a release that knows of claims alone.}
        awaited: {type: boolean, description: It has yet to re-assert its claims after a restore.}
        fenced_by: {type: string, description: The host whose fence command is running against it.}
        freed: {type: string, description: Who fenced it or attested.}
    FleetClaim:
      type: object
      required: [id, host, since]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        host: {type: string}
        since: {type: string, format: date-time}
    FleetService:
      type: object
      required: [name, scope]
      properties:
        name: {type: string}
        scope: {type: string, enum: [host, fleet]}
        storage: {type: string, enum: [shared, local]}
        waiting: {type: string, description: Why none of its IDs can be started yet.}
    FleetHomes:
      type: object
      required: [host, ids]
      properties:
        host: {type: string}
        ids: {$ref: "#/components/schemas/Strings"}
        next: {type: string, description: Absent on the last page.}
    FleetHere:
      type: object
      required: [ids]
      properties:
        ids: {$ref: "#/components/schemas/Strings"}
    MoveRequest:
      type: object
      required: [id]
      properties:
        id: {$ref: "#/components/schemas/ID"}
        host: {type: string, description: By default one with room.}
        without_data: {type: boolean, description: Your word that the host has all the data that the ID is to have.}
    ForgetRequest:
      type: object
      required: [host]
      properties:
        host: {type: string}
    WithdrawRequest:
      type: object
      required: [service]
      properties:
        service: {type: string}
    FenceRequest:
      type: object
      required: [host]
      properties:
        host: {type: string}
    AttestRequest:
      type: object
      required: [host, why]
      properties:
        host: {type: string}
        why: {type: string, maxLength: 1000}
    Freed:
      type: object
      required: [host, ids]
      properties:
        host: {type: string}
        ids: {$ref: "#/components/schemas/Strings"}
    AwaitedHosts:
      type: object
      properties:
        hosts: {$ref: "#/components/schemas/Strings"}
    RunRequest:
      type: object
      required: [path]
      properties:
        path: {type: string, description: "The absolute path of a flow's file or folder, which the daemon reads."}
        with: {$ref: "#/components/schemas/Strings", description: The absolute paths of more files of the flow.}
        vars: {type: object, additionalProperties: {type: string}}
        values: {type: object, description: "Variables as JSON of their own types, as from --var-file. `vars` wins over them."}
        labels: {type: object, additionalProperties: {type: string}}
        key: {type: string, description: The same key gives the same run.}
        request_id: {type: string, description: "A random text of up to 1,024 bytes, which makes the request safe to send again: it gives the same answer until the run is purged."}
        exclusive: {type: string, description: "Runs of one name take turns, in the order in which they were made."}
        expires: {$ref: "#/components/schemas/Duration", description: The age at which the run is cancelled.}
        max_parallel: {type: integer, minimum: 1, default: 64}
        fail_fast: {type: boolean}
        environ: {$ref: "#/components/schemas/Environ"}
        umask: {type: string}

    RetryRequest:
      type: object
      properties:
        redo: {$ref: "#/components/schemas/Strings", description: "Formulas or steps to run again, with what follows them."}
        request_id: {type: string, description: As in RunRequest.}

    RunGlimpse:
      type: object
      required: [state, outputs]
      properties:
        state: {type: string, enum: [running, waiting, resumable, completed, failed, cancelled]}
        outputs: {type: object}

    RunStarted:
      type: object
      required: [run, created]
      properties:
        run: {type: string}
        created: {type: boolean, description: "False if another request made the run: one with the same key, or an earlier retry."}
        handle: {type: string}
        warning: {type: string}

    RunListing:
      type: object
      required: [runs]
      properties:
        runs: {type: array, items: {$ref: "#/components/schemas/RunSummary"}}

    RunSummary:
      type: object
      required: [run, state, path, created, trace_id]
      properties:
        run: {type: string}
        state: {type: string, enum: [running, waiting, resumable, completed, failed, cancelled]}
        path: {type: string}
        with: {$ref: "#/components/schemas/Strings"}
        key: {type: string}
        created: {$ref: "#/components/schemas/Time"}
        ended: {$ref: "#/components/schemas/Time"}
        trace_id: {type: string}
        retry_of: {type: string}
        labels: {type: object, additionalProperties: {type: string}}
        handle: {type: string, description: "For GET /v1/handles/{handle}."}
        parent: {type: string, description: The run whose child flow this is.}
        parent_step: {type: string}
        exclusive: {type: string}
        queued: {type: boolean, description: Its turn at the exclusive name has not come.}
        expires: {$ref: "#/components/schemas/Time"}
        expired: {type: boolean, description: It was cancelled because its time was up.}
        problem: {type: string, description: Trouble with the run's own documents.}

    RunDetail:
      allOf:
        - $ref: "#/components/schemas/RunSummary"
        - type: object
          required: [resumes, steps, outputs]
          properties:
            retries: {$ref: "#/components/schemas/Strings", description: "The runs that come after it in its line of retries, oldest first."}
            waits_for: {$ref: "#/components/schemas/Strings", description: The runs ahead of a queued one. It is the turn of the first.}
            held_by: {type: string, description: What is still at work if that first run has ended.}
            warning: {type: string, description: What the request that made the run was told.}
            resumes: {type: array, items: {$ref: "#/components/schemas/RunResume"}}
            steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
            outputs: {type: object, description: Those that have their values.}

    RunResume:
      type: object
      required: [time, trace_id, run, parent_trace_id]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        trace_id: {type: string}
        run: {type: string}
        parent_trace_id: {type: string}

    RunUpdate:
      type: object
      description: Has one of the three.
      properties:
        run: {$ref: "#/components/schemas/RunDetail"}
        step: {$ref: "#/components/schemas/Step"}
        shutdown: {type: boolean, description: "The daemon is stopping every process and leaving, so do not ask again."}

    Step:
      type: object
      required: [name, kind, state, error, attempts]
      properties:
        name: {type: string}
        kind: {type: string, enum: [task, health_gate, wait, output], description: An output is listed only if it failed.}
        state: {type: string, enum: [pending, running, waiting, succeeded, failed, skipped, cancelled]}
        error: {oneOf: [$ref: "#/components/schemas/StepFailure", type: "null"], description: Set if the latest attempt failed.}
        attempts: {type: integer}
        started: {$ref: "#/components/schemas/Time"}
        ended: {$ref: "#/components/schemas/Time"}
        detail: {type: string, description: "Why it is skipped or pending again, or what it last saw."}
        retained: {type: boolean}
        callback_id: {type: string}
        expires: {$ref: "#/components/schemas/Time"}
        job_id: {type: string, description: From the acknowledgement of a dispatch.}
        notes: {type: array, items: {$ref: "#/components/schemas/StepNote"}}
        child: {type: string, description: The run of a child flow.}
        exit_code: {type: integer}
        stdout: {type: string}
        result: {description: Any JSON value.}
        socket: {type: string}
        pid: {type: integer}
        reused_from: {type: string, description: The run whose result a retry has reused.}

    StepNote:
      type: object
      required: [time]
      properties:
        time: {$ref: "#/components/schemas/Time"}
        result: {description: Any JSON value.}

    StepFailure:
      type: object
      required: [kind, message]
      properties:
        kind:
          type: string
          enum: [exited, start-failed, timeout, outcome-unknown, too-large, bad-expression, occupied, retained, not-found, fail-when, callback-failed, expired, dispatch-failed, flow-failed]
        message: {type: string}
        exit_code: {type: integer}
        signal: {type: string}
        output: {$ref: "#/components/schemas/Strings"}

    StepLogs:
      type: object
      required: [run, step, attempt, stdout, stderr]
      properties:
        run: {type: string}
        step: {type: string}
        attempt: {type: integer, description: 0 if the step has not started.}
        stdout: {type: string}
        stderr: {type: string}

    PurgeRequest:
      type: object
      properties:
        runs: {$ref: "#/components/schemas/Strings"}
        older_than: {$ref: "#/components/schemas/Duration", description: Spare the runs that ended more recently.}

    Purged:
      type: object
      required: [purged]
      properties:
        purged: {$ref: "#/components/schemas/Strings"}

    CallbackAnswer:
      type: object
      required: [status]
      properties:
        status: {type: string, enum: [completed, failed, progress]}
        result: {description: Any JSON value.}
        request_id: {type: string, description: A random text. Progress that comes again with the same one is not noted twice.}

    CallbackReceipt:
      type: object
      required: [callback, run, step, recorded, status]
      properties:
        callback: {type: string}
        run: {type: string}
        step: {type: string}
        recorded: {type: boolean, description: False if another answer came first.}
        status: {type: string, description: That of the answer that counts.}
