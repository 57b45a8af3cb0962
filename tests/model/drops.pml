/* One object at three sites: drops, vouching, overwrites, and messages that are lost, repeated or delayed.
   README.md maps each part to the code, and explains the switches. K is min_copies. */

#define SITES 3
#define first_peer ((s + 1) % SITES)
#define second_peer ((s + 2) % SITES)
#define max(a, b) ((a) > (b) -> (a) : (b))

/* What is true. Versions count from 1 in the order of their writes, and 0 stands for no copy. */
byte disk[SITES];
byte spool[SITES];     /* a write that the site has begun, and not yet stored itself */
bool dropping[SITES];  /* such a site also holds the object's lock */
byte written = 1;
byte acknowledged = 1;
bool has_lost;
#define is_safe(site) (disk[site] >= acknowledged || spool[site] >= acknowledged)
#define safe_copies (is_safe(0) + is_safe(1) + is_safe(2))

/* What the catalog believes. */
byte current = 1;
byte held[SITES];     /* the version that the site has confirmed */
byte pending[SITES];  /* the command whose answer is awaited */
#define confirmed(site) (held[site] == current)
#define witnesses (confirmed(first_peer) + confirmed(second_peer))

/* The network keeps all that was sent. Its receiver takes a message at any time, often, or never. */
typedef Command {
    byte site;
    byte version;
    byte min_copies;      /* 0 in a transfer; anything else is a drop */
    byte witness[SITES];  /* the version that each witness is to have */
    bool answered;
    byte kept             /* the answer: `version` if the site has it, or else 0 */
}
Command sent[COMMANDS + 1];  /* by sequence number, from 1 */
byte issued;

inline issue(named, needed) {
    issued++;
    sent[issued].site = s;
    sent[issued].version = named;
    sent[issued].min_copies = needed;
    pending[s] = issued;
    held[s] = 0
}

inline issue_drop(needed) {
    issue(held[s], needed);
    sent[issued].witness[first_peer] = (confirmed(first_peer) -> current : 0);
    sent[issued].witness[second_peer] = (confirmed(second_peer) -> current : 0)
}

/* The controller's dealings with one site. The policy may want any copies, and change its mind at any time. */
#define may_send (issued < COMMANDS && !pending[s])
proctype controller(byte s) {
    do
    :: d_step { may_send && !confirmed(s) -> issue(current, 0) }
    :: d_step { may_send && held[s] && witnesses >= K -> issue_drop(K) }
    :: d_step { MAKE_WAY && may_send && held[s] && !confirmed(s) && witnesses >= 1 -> issue_drop(1) }
    :: d_step {
        pending[s] && sent[pending[s]].answered ->
        held[s] = sent[pending[s]].kept;
        sent[pending[s]].kept = 0;
        pending[s] = 0
    }
    od
}

/* Everyone else may act between the two looks, and again before the dropping site uses the answer. */
#define has_it(w) (sent[c].witness[w] && disk[w] == sent[c].witness[w])
#define staying(w) (has_it(w) && (!dropping[w] || VOUCH_WHILE_DROPPING))
inline vouch(w) {
    if
    :: staying(w) ->  /* it hashes its copy, and looks again */
        vouched = vouched + staying(w)
    :: skip  /* it refuses, or does not answer */
    fi
}

/* Nobody reads an answered command again, and clearing it spares the search many equal states. */
#define is_named (disk[s] == sent[c].version)
inline answer() {
    sent[c].answered = true;
    sent[c].kept = (is_named -> disk[s] : 0);
    sent[c].site = 0; sent[c].version = 0; sent[c].min_copies = 0;
    sent[c].witness[first_peer] = 0; sent[c].witness[second_peer] = 0
}

/* The two properties. */
inline remove() {
    assert(is_named);
    if
    :: disk[s] >= acknowledged -> disk[s] = 0; assert(safe_copies >= K)
    :: else -> disk[s] = 0
    fi
}

inline drop() {
    vouch(first_peer);
    vouch(second_peer);
    atomic {
        if
        :: vouched >= sent[c].min_copies || vouched >= ENOUGH_VOUCHES -> remove()
        :: else
        fi;
        if
        :: answer()
        :: skip  /* the agent crashes, and a repeat runs the command again */
        fi;
        dropping[s] = false;
        vouched = 0
    }
}

#define has_source (disk[first_peer] == sent[c].version || disk[second_peer] == sent[c].version)
#define has_room (!disk[s] || (!MAKE_WAY && disk[s] < sent[c].version))
inline transfer() {
    if
    :: has_source && has_room -> disk[s] = sent[c].version
    :: else
    fi;
    answer()
}

/* `c` is the latest command. An older one is refused, and a repeat gets the answer that it had. */
#define is_due(n) (sent[n].version && sent[n].site == s && n >= c)
proctype agent(byte s) {
    byte c, vouched;
    do
    :: atomic {
        if
        :: !dropping[s] && is_due(1) -> c = 1
        :: !dropping[s] && is_due(2) -> c = 2
        :: !dropping[s] && is_due(3) -> c = 3
        :: !dropping[s] && COMMANDS > 3 && is_due(COMMANDS) -> c = COMMANDS
        fi;
        if
        :: !sent[c].min_copies -> transfer()
        :: sent[c].min_copies && (is_named || (DROP_ANY_VERSION && disk[s])) -> dropping[s] = true
        :: else -> answer()
        fi
    }
    :: dropping[s] -> drop()
    od
}

/* A write replaces the old copy at K sites, the writer's last. It may stall for ever at any step. */
inline store_and_acknowledge(version) {
    disk[s] = max(disk[s], version);
    acknowledged = max(acknowledged, version)
}
#define may_install(site) (spool[s] > disk[site] && !is_shared && !dropping[site])
proctype client(byte s) {
    bool is_shared;
    do
    :: d_step { K == 1 && written < VERSIONS && !dropping[s] -> written++; store_and_acknowledge(written) }
    :: d_step { K == 2 && written < VERSIONS && !spool[s] -> written++; spool[s] = written; is_shared = false }
    :: d_step { may_install(first_peer) -> disk[first_peer] = spool[s]; is_shared = true }
    :: d_step { may_install(second_peer) -> disk[second_peer] = spool[s]; is_shared = true }
    :: d_step {
        is_shared && spool[s] && !dropping[s] ->
        store_and_acknowledge(spool[s]); spool[s] = 0; is_shared = false
    }
    od
}

inline believe_the_start() {
    current = 1;
    for (s : 0 .. SITES - 1) {
        held[s] = (s < copies);
        pending[s] = 0
    }
    s = 0
}

/* The start, with any number of copies from K up, and the three ways in which the catalog is out of date. */
init {
    byte s, copies;
    bool has_restored;
    atomic {
        select (copies : K .. SITES);
        for (s : 0 .. SITES - 1) {
            disk[s] = (s < copies);
            run controller(s);
            run agent(s);
            run client(s)
        }
        believe_the_start()
    }
    do
    :: d_step { current < max(disk[0], max(disk[1], disk[2])) -> current++ }  /* a write's event comes late */
    :: atomic {  /* a site loses its bytes, and nobody is told */
        !has_lost && !dropping[0] && !dropping[1] && !dropping[2] ->
        select (s : 0 .. 2); disk[s] = 0; spool[s] = 0; s = 0; has_lost = true
    }
    :: d_step { issued && !has_restored -> believe_the_start(); has_restored = true }  /* a backup is restored */
    od
}
