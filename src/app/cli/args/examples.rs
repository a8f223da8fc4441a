//! The examples at the end of each command's help.

pub(super) const EXAMPLES: &str = "\
Examples:
  conf first                          wait for a call
  conf second HOST -y11 -l20          call HOST with 16-bit sound
  conf second HOST -yopus -kauto      call with the best sound and the lowest delay
                                      (run first with -kauto too)
  conf first -m226.0.0.100 -c         also listen on a multicast group, and print the trace
  conf second 226.0.0.100             call that group
  conf second HOST --input talk.wav --output heard.wav --hang-up
                                      call with files instead of a sound card
  conf second sip:100@pbx.example     call a telephone
  conf first --sip --stay             answer telephones

Exit status: 0 when the call has ended, 1 on a failure, 2 on a wrong command line, 3 if a telephone
is busy or declines, 4 if it is not answered.";

pub(super) const CONFERENCE_EXAMPLES: &str = "\
Examples:
  conf serve                          run a room, without speaking or listening yourself
  conf join HOST --name ana           join that room
  conf serve --web                    run a room that browsers can join too
  conf serve --sip                    run a room that telephones can dial too
  conf serve --output room.wav        run a room and record it
  conf serve --room red --room blue   run two rooms on one port
  conf join HOST/blue --name ana      join one of them
  conf group 226.0.0.100 --name ana   meet on a multicast group, with no server

Exit status: 0 after leaving, 1 on a failure or if the room refuses you, 2 on a wrong command line.";

pub(super) const CONTROL_EXAMPLES: &str = "\
Examples:
  conf serve --control conf.sock --state state --web
  conf control conf.sock open board --private
  conf control conf.sock invite board --role moderator --expires 2h
  conf control conf.sock record board start
  conf control conf.sock status --json

Exit status: 0 if it is done, and 1 if not.";

pub(super) const INSPECT_EXAMPLES: &str = "\
Examples:
  conf inspect call.pcap              list the streams, and say what was wrong with each call
  conf inspect call.pcap --stereo --wav call.wav
  conf inspect call.rtp --check       grade a call made by any implementation of first and second
  conf inspect *.rtp --check --csv grades.csv --html grades.html
                                      grade a whole class
  conf inspect call.rtp --ssrc 1 -k40 --trace --wav heard.wav
                                      save what a receiver would have heard

Exit status: 0 on success, 1 on a failure or a broken rule, 2 on a wrong command line.";
