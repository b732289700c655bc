<!-- A bin and three fixtures on a table, under a parallel gripper on a gantry. In metres. -->
<mujoco model="pickplace">
  <compiler angle="radian"/>
  <option timestep="0.005" integrator="implicitfast" iterations="20" tolerance="1e-5"/>
  <statistic extent="1"/>
  <visual>
    <quality numslices="10" numstacks="4" numquads="1" offsamples="0" shadowsize="0"/>
    <headlight ambient="0.55 0.55 0.55" diffuse="0.45 0.45 0.45" specular="0 0 0"/>
    <map znear="0.02" zfar="2"/>
  </visual>

  <default>
    <geom solref="0.012 1" friction="0.7" density="900"/>
    <default class="object">
      <joint type="free" damping="0.0005" armature="0.00002"/>
    </default>
    <default class="bin">
      <geom type="box" rgba="0.22 0.22 0.22 1"/>
    </default>
    <!-- The wrist camera does not draw group 1, which would fill its view. -->
    <default class="arm">
      <geom type="box" group="1" contype="0" conaffinity="0" rgba="0.75 0.75 0.78 1"/>
    </default>
    <default class="pad">
      <geom type="box" size="0.012 0.004 0.02" pos="0 0 0.016" mass="0.1" condim="4"
            friction="1.2 0.02" rgba="0.05 0.05 0.05 1"/>
    </default>
  </default>

  <worldbody>
    <camera name="shoulder" pos="0.42 -0.1 0.55" xyaxes="0.22 0.98 0 -0.75 0.17 0.64" fovy="63"/>
    <geom name="table" type="box" size="0.8 0.8 0.05" pos="0 0 -0.05" rgba="0.42 0.42 0.42 1"/>
    <geom class="bin" size="0.006 0.166 0.015" pos="0.176 -0.16 0.015"/>
    <geom class="bin" size="0.006 0.166 0.015" pos="-0.176 -0.16 0.015"/>
    <geom class="bin" size="0.17 0.006 0.015" pos="0 0 0.015"/>
    <geom class="bin" size="0.17 0.006 0.015" pos="0 -0.32 0.015"/>

    <!-- The origin of the hand lies between the fingertips. -->
    <body name="hand" gravcomp="1">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="y" type="slide" axis="0 1 0"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <joint name="azimuth" axis="0 0 1" armature="0.01"/>
      <camera name="wrist" pos="0 0 0.16" fovy="75"/>
      <geom class="arm" size="0.018 0.058 0.012" pos="0 0 0.1" mass="0.8"/>
      <geom class="arm" type="cylinder" size="0.018 0.06" pos="0 0 0.17" mass="0"/>
      <body name="left" pos="0 0.049 0" gravcomp="1">
        <joint name="left" type="slide" axis="0 -1 0" range="0 0.045" armature="0.2"/>
        <geom name="left" class="pad"/>
        <geom class="arm" size="0.008 0.004 0.027" pos="0 0 0.063" mass="0"/>
      </body>
      <body name="right" pos="0 -0.049 0" gravcomp="1">
        <joint name="right" type="slide" axis="0 1 0" range="0 0.045" armature="0.2"/>
        <geom name="right" class="pad"/>
        <geom class="arm" size="0.008 0.004 0.027" pos="0 0 0.063" mass="0"/>
      </body>
    </body>

    <!-- Each object is longest along its x axis, and its origin is where to grasp it. -->
    <body name="banana" childclass="object">
      <joint name="banana"/>
      <geom type="capsule" size="0.013" fromto="0 0 0 0.036 0.013 0" rgba="1 0.9 0.1 1"/>
      <geom type="capsule" size="0.013" fromto="0 0 0 -0.036 0.013 0" rgba="1 0.9 0.1 1"/>
    </body>
    <body name="bottle" childclass="object">
      <joint name="bottle"/>
      <geom type="capsule" size="0.018" fromto="-0.02 0 0 0.012 0 0" rgba="0.1 0.75 0.15 1"/>
      <geom type="capsule" size="0.008" fromto="0.02 0 0 0.05 0 0" rgba="0.1 0.75 0.15 1"/>
    </body>
    <body name="sausage" childclass="object">
      <joint name="sausage"/>
      <geom type="capsule" size="0.014" fromto="-0.034 0 0 0.034 0 0" rgba="1 0.5 0.62 1"/>
    </body>
    <body name="milk" childclass="object">
      <joint name="milk"/>
      <geom type="box" size="0.02 0.018 0.028" density="500" rgba="1 1 1 1"/>
    </body>
    <body name="food" childclass="object">
      <joint name="food"/>
      <geom type="box" size="0.034 0.02 0.014" density="500" rgba="0.15 0.25 1 1"/>
    </body>
    <body name="can" childclass="object">
      <joint name="can"/>
      <geom type="cylinder" size="0.022 0.02" density="700" rgba="0.9 0.05 0.05 1"/>
    </body>
    <body name="carrot" childclass="object">
      <joint name="carrot"/>
      <geom type="capsule" size="0.015" fromto="-0.022 0 0 0.008 0 0" rgba="1 0.5 0 1"/>
      <geom type="capsule" size="0.009" fromto="0.01 0 0 0.046 0 0" rgba="1 0.5 0 1"/>
    </body>

    <body name="bowl" mocap="true">
      <geom type="box" size="0.045 0.045 0.003" pos="0 0 0.003" rgba="0 0.8 0.8 1"/>
      <replicate count="8" euler="0 0 0.7854">
        <geom type="box" size="0.003 0.028 0.021" pos="0.056 0 0.02" euler="0 0.55 0"
              rgba="0 0.8 0.8 1"/>
      </replicate>
    </body>
    <body name="plate" mocap="true">
      <geom type="cylinder" size="0.068 0.003" pos="0 0 0.003" rgba="0.6 0.15 0.8 1"/>
      <replicate count="8" euler="0 0 0.7854">
        <geom type="box" size="0.003 0.028 0.008" pos="0.066 0 0.008" rgba="0.6 0.15 0.8 1"/>
      </replicate>
    </body>
    <body name="divider_plate" mocap="true">
      <geom type="box" size="0.064 0.064 0.003" pos="0 0 0.003" rgba="0.55 0.7 0.25 1"/>
      <geom type="box" size="0.062 0.002 0.006" pos="0 0 0.006" rgba="0.35 0.45 0.15 1"/>
      <geom type="box" size="0.002 0.031 0.006" pos="0 0.031 0.006" rgba="0.35 0.45 0.15 1"/>
      <replicate count="4" euler="0 0 1.5708">
        <geom type="box" size="0.003 0.066 0.009" pos="0.064 0 0.009" rgba="0.55 0.7 0.25 1"/>
      </replicate>
    </body>
  </worldbody>

  <contact>
    <exclude body1="left" body2="right"/>
    <exclude body1="left" body2="world"/>
    <exclude body1="right" body2="world"/>
  </contact>
  <equality>
    <joint joint1="left" joint2="right" solref="0.01 1"/>
  </equality>
  <actuator>
    <position joint="x" kp="1600" kv="75" forcerange="-40 40"/>
    <position joint="y" kp="1600" kv="75" forcerange="-40 40"/>
    <position joint="z" kp="1600" kv="75" forcerange="-20 40"/>
    <position joint="azimuth" kp="20" kv="0.9"/>
    <position joint="left" kp="600" kv="36" forcerange="-30 16"/>
  </actuator>
</mujoco>
