"""A ROS 2 node that prints each cloud of its topics as JSON. It runs in `make ros-peer`'s Python.

python ros_subscriber.py RELIABLE|BEST_EFFORT [--first] TOPIC...

With --first it takes every cloud, but prints only one, for a benchmark.
"""

import functools
import itertools
import json
import sys

import rclpy
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {key: getattr(value, key) for key in value.get_fields_and_field_types()}
    return list(value)


def show(topic, cloud):
    if not (next(counter) and only_first):
        print(json.dumps([topic, cloud], default=plain), flush=True)


counter, only_first = itertools.count(), sys.argv[2] == "--first"
rclpy.init()
node = rclpy.create_node("listener", enable_rosout=False, start_parameter_services=False)
qos = QoSProfile(depth=100, reliability=ReliabilityPolicy[sys.argv[1]])
for topic in sys.argv[2 + only_first :]:
    node.create_subscription(PointCloud2, topic, functools.partial(show, topic), qos)
rclpy.spin(node)
