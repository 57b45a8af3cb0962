from controller.demo.scene import choose_ports

FIRST_OUTGOING_PORT = 32768  # on Linux; higher elsewhere


def test_no_outgoing_connection_can_take_a_chosen_port():
    chosen = choose_ports(0)
    ports = [chosen.metrics, chosen.mqtt, *chosen.sites, *chosen.s3]
    assert len(set(ports)) == len(ports) > 2
    assert max(ports) < FIRST_OUTGOING_PORT
